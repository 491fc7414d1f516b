//! Sakai-Kasahara key encryption (RFC 6508), with parameter set 1.

use std::sync::LazyLock;

use crypto_bigint::{CtEq, U1024};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

pub use crate::curve::POINT_BYTES;
use crate::curve::{BASE_MULTIPLES, Multiples, Point};
use crate::pairing::{Lines, Value};
use crate::parameters::{BYTES, Scalar};

/// The length of the key that is carried.
pub const KEY_BYTES: usize = 16;
/// The length of a sealed key: the point R, and the hint H.
pub const SEALED_BYTES: usize = POINT_BYTES + KEY_BYTES;

static G: LazyLock<Value> = LazyLock::new(|| Lines::of(&Point::base()).pair_with(&Point::base()));

/// Big-endian, and modulo q.
fn scalar(bytes: &[u8]) -> Scalar {
    let radix = Scalar::new(&U1024::from_u16(256));
    bytes.iter().fold(Scalar::ZERO, |sum, byte| sum * radix + Scalar::new(&U1024::from_u8(*byte)))
}

/// HashToIntegerRange (5.1), before the result is reduced.
fn expand(pieces: &[&[u8]], blocks: usize) -> Zeroizing<Vec<u8>> {
    let hash = pieces.iter().fold(Sha256::new(), |hash, piece| hash.chain_update(piece)).finalize();
    let (hash, mut counter) = (Zeroizing::new(<[u8; 32]>::from(hash)), [0; 32]);
    let mut output = Zeroizing::new(Vec::with_capacity(32 * blocks));
    for _ in 0..blocks {
        counter = Sha256::digest(counter).into();
        output.extend(Sha256::new_with_prefix(counter).chain_update(hash.as_slice()).finalize());
    }
    output
}

fn masked(key: &[u8], by: Value) -> Zeroizing<[u8; KEY_BYTES]> {
    let mask = expand(&[&Zeroizing::new(by).to_bytes()], 1);
    std::array::from_fn(|index| key[index] ^ mask[32 - KEY_BYTES + index]).into()
}

/// A KMS's secret z.
pub struct MasterSecret(Zeroizing<Scalar>);

impl MasterSecret {
    /// From a big-endian number. For a new one, give at least 32 random bytes.
    pub fn new(bytes: &[u8]) -> Self {
        Self(scalar(bytes).into())
    }

    /// Z.
    pub fn public_key(&self) -> [u8; POINT_BYTES] {
        BASE_MULTIPLES.times(&self.0).to_bytes()
    }

    /// An identity's RSK (6.1.1).
    pub fn receiver_key(&self, identity: &[u8]) -> Zeroizing<[u8; POINT_BYTES]> {
        let inverse = Zeroizing::new((scalar(identity) + *self.0).invert().unwrap_or(Scalar::ZERO));
        BASE_MULTIPLES.times(&inverse).to_bytes().into()
    }
}

/// An identity to which keys can be sealed. Making one takes several times as long as using it.
pub struct Addressee {
    identity: Vec<u8>,
    /// [b]P + Z.
    point: Point,
    multiples: Multiples,
}

impl Addressee {
    /// Nothing unless the KMS's public key is a point of the curve.
    pub fn new(public_key: &[u8], identity: &[u8]) -> Option<Self> {
        let point = Point::from_bytes(
            &BASE_MULTIPLES.times(&scalar(identity)).add(&Point::from_bytes(public_key)?).to_bytes(),
        )?;
        Some(Self { identity: identity.to_vec(), point, multiples: Multiples::of(point) })
    }

    fn exponent(&self, key: &[u8; KEY_BYTES]) -> Zeroizing<Scalar> {
        Scalar::new(&U1024::from_be_slice(&expand(&[key, &self.identity], BYTES / 32))).into()
    }

    /// 6.2.1.
    pub fn seal(&self, key: &[u8; KEY_BYTES]) -> [u8; SEALED_BYTES] {
        let (exponent, mut sealed) = (self.exponent(key), [0; SEALED_BYTES]);
        sealed[..POINT_BYTES].copy_from_slice(&self.multiples.times(&exponent).to_bytes());
        sealed[POINT_BYTES..].copy_from_slice(masked(key, G.to_the_power(&exponent)).as_slice());
        sealed
    }
}

/// An identity with its RSK.
pub struct Receiver {
    addressee: Addressee,
    lines: Lines,
}

impl Receiver {
    /// Nothing unless the RSK is that identity's (6.1.2).
    pub fn new(addressee: Addressee, receiver_key: &[u8]) -> Option<Self> {
        let lines = Lines::of(&Zeroizing::new(Point::from_bytes(receiver_key)?));
        (lines.pair_with(&addressee.point).to_bytes() == G.to_bytes()).then_some(Self { addressee, lines })
    }

    /// 6.2.2. Nothing if it was sealed to someone else, or has been changed.
    pub fn open(&self, sealed: &[u8]) -> Option<Zeroizing<[u8; KEY_BYTES]>> {
        let (point, hint) = sealed.split_last_chunk::<KEY_BYTES>()?;
        let key = masked(hint, self.lines.pair_with(&Point::from_bytes(point)?));
        let again = self.addressee.multiples.times(&self.addressee.exponent(&key)).to_bytes();
        again[..].ct_eq(point).to_bool().then_some(key)
    }
}
