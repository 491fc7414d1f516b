//! Certificateless signatures for identity-based encryption (RFC 6507), on P-256 with SHA-256.

use p256::elliptic_curve::PrimeField;
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::{FromSec1Point, ToSec1Point};
use p256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// The length of `04 || x || y`.
pub const POINT_BYTES: usize = 65;
/// The length of `r || s || PVT`.
pub const SIGNATURE_BYTES: usize = 64 + POINT_BYTES;

const G: ProjectivePoint = ProjectivePoint::GENERATOR;

fn reduced(bytes: &[u8; 32]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(*bytes))
}

fn hash(pieces: &[&[u8]]) -> [u8; 32] {
    pieces.iter().fold(Sha256::new(), |hash, piece| hash.chain_update(piece)).finalize().into()
}

fn read(bytes: &[u8]) -> Option<ProjectivePoint> {
    (bytes.len() == POINT_BYTES).then(|| AffinePoint::from_sec1_bytes(bytes).ok())?.map(Into::into)
}

/// The point at infinity comes out as zeros, which nothing reads.
fn written(point: ProjectivePoint) -> [u8; POINT_BYTES] {
    point.to_affine().to_sec1_point(false).as_bytes().try_into().unwrap_or([0; POINT_BYTES])
}

/// HS.
fn identity_hash(public_key: &[u8], identity: &[u8], token: &[u8]) -> [u8; 32] {
    hash(&[&written(G), public_key, identity, token])
}

/// A KMS's KSAK.
pub struct MasterSecret(Zeroizing<Scalar>);

impl MasterSecret {
    /// From a big-endian number. For a new one, give random bytes.
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self(reduced(bytes).into())
    }

    /// The KPAK.
    pub fn public_key(&self) -> [u8; POINT_BYTES] {
        written(G * *self.0)
    }

    /// An identity's SSK and PVT (5.1.1). `random` must be secret, and never be used again.
    pub fn signing_keys(&self, identity: &[u8], random: &[u8; 32]) -> (Zeroizing<[u8; 32]>, [u8; POINT_BYTES]) {
        let v = Zeroizing::new(reduced(random));
        let token = written(G * *v);
        let secret = *self.0 + reduced(&identity_hash(&self.public_key(), identity, &token)) * *v;
        (Zeroizing::new(secret.to_bytes().into()), token)
    }
}

/// An identity with its SSK and PVT.
pub struct Signer {
    secret: Zeroizing<Scalar>,
    token: [u8; POINT_BYTES],
    identity_hash: [u8; 32],
}

impl Signer {
    /// Nothing unless the two are that identity's under this KPAK (5.1.2).
    pub fn new(public_key: &[u8], identity: &[u8], secret: &[u8], token: &[u8]) -> Option<Self> {
        let (secret, identity_hash) =
            (Zeroizing::new(reduced(secret.try_into().ok()?)), identity_hash(public_key, identity, token));
        let is_valid = G * *secret == read(token)? * reduced(&identity_hash) + read(public_key)?;
        is_valid.then_some(Self { secret, token: token.try_into().ok()?, identity_hash })
    }

    /// 5.2.1. `random` must be secret, and never be used again. Once in 2²⁵⁶ times it gives a signature that is not valid.
    pub fn sign(&self, message: &[u8], random: &[u8; 32]) -> [u8; SIGNATURE_BYTES] {
        let j = Zeroizing::new(reduced(random));
        let r: [u8; 32] = (G * *j).to_affine().x().into();
        let divisor = Zeroizing::new(reduced(&hash(&[&self.identity_hash, &r, message])) + reduced(&r) * *self.secret);
        let (s, mut signature) = (*j * divisor.invert().unwrap_or(Scalar::ZERO), [0; SIGNATURE_BYTES]);
        signature.copy_from_slice(&[&r[..], &s.to_bytes(), &self.token].concat());
        signature
    }
}

/// Whether an identity of the KMS with this KPAK has signed a message (5.2.2).
pub fn verify(public_key: &[u8], identity: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let check = || {
        let (r, rest) = signature.split_first_chunk::<32>()?;
        let (s, token) = rest.split_first_chunk::<32>()?;
        let s: Scalar = Option::from(Scalar::from_repr((*s).into()))?;
        let identity_hash = identity_hash(public_key, identity, token);
        let y = read(token)? * reduced(&identity_hash) + read(public_key)?;
        let j = (G * reduced(&hash(&[&identity_hash, r, message])) + y * reduced(r)) * s;
        Some(*r != [0; 32] && j.to_affine().x()[..] == r[..])
    };
    check() == Some(true)
}
