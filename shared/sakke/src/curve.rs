//! Points of SAKKE's curve.

use std::sync::LazyLock;

use crypto_bigint::{Choice, U1024};
use zeroize::{DefaultIsZeroes, Zeroizing};

use crate::parameters::{BASE, BYTES, Field, Scalar};

/// The length of `04 || x || y`.
pub const POINT_BYTES: usize = 1 + 2 * BYTES;

pub static BASE_MULTIPLES: LazyLock<Multiples> = LazyLock::new(|| Multiples::of(Point::base()));

/// In projective coordinates.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub x: Field,
    pub y: Field,
    pub z: Field,
}

impl DefaultIsZeroes for Point {}

pub fn triple(number: Field) -> Field {
    number.double() + number
}

impl Point {
    const INFINITY: Self = Self { x: Field::ZERO, y: Field::ONE, z: Field::ZERO };

    pub fn base() -> Self {
        Self { x: Field::new(&BASE[0]), y: Field::new(&BASE[1]), z: Field::ONE }
    }

    /// Nothing unless it is on the curve, and written in the one way that there is.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let coordinates = bytes.strip_prefix(&[4]).filter(|rest| rest.len() == 2 * BYTES)?;
        let numbers = [&coordinates[..BYTES], &coordinates[BYTES..]].map(U1024::from_be_slice);
        let [x, y] = numbers.each_ref().map(Field::new);
        let is_valid = [x.retrieve(), y.retrieve()] == numbers && y.square() == x.square() * x - triple(x);
        is_valid.then_some(Self { x, y, z: Field::ONE })
    }

    /// The point at infinity comes out as zeros, which is the point of order 2 and so equals no point of order q.
    pub fn to_bytes(self) -> [u8; POINT_BYTES] {
        let (inverse, mut bytes) = (self.z.invert().unwrap_or(Field::ZERO), [4; POINT_BYTES]);
        for (place, coordinate) in bytes[1..].chunks_mut(BYTES).zip([self.x, self.y]) {
            place.copy_from_slice(&(coordinate * inverse).retrieve().to_be_bytes());
        }
        bytes
    }

    /// Renes, Costello and Batina's formulas (2016). They hold for any two points of odd order, also for equal ones.
    pub fn add(&self, other: &Self) -> Self {
        let (xx, yy, zz) = (self.x * other.x, self.y * other.y, self.z * other.z);
        let xy = (self.x + self.y) * (other.x + other.y) - xx - yy;
        let yz = (self.y + self.z) * (other.y + other.z) - yy - zz;
        let xz = triple((self.x + self.z) * (other.x + other.z) - xx - zz);
        let (sum, difference) = (yy + xz, yy - xz);
        let (u, v) = (triple(xx + triple(zz)), triple(xx - zz));
        Self { x: xy * sum + yz * u, y: difference * sum - u * v, z: yz * difference + xy * v }
    }

    fn select(&self, other: &Self, takes_other: Choice) -> Self {
        let [x, y, z] = [(self.x, other.x), (self.y, other.y), (self.z, other.z)];
        let [x, y, z] = [x, y, z].map(|(own, others)| own.select(&others, takes_other));
        Self { x, y, z }
    }
}

/// A public point times each digit at each place of a hexadecimal number. It takes 1.5 MB, and a product needs no doubling.
pub struct Multiples(Vec<[Point; 16]>);

impl Multiples {
    pub fn of(mut unit: Point) -> Self {
        let next_place = |_| {
            let mut row = [Point::INFINITY; 16];
            (1..16).for_each(|digit| row[digit] = row[digit - 1].add(&unit));
            unit = row[15].add(&unit);
            row
        };
        Self((0..2 * BYTES).map(next_place).collect())
    }

    pub fn times(&self, factor: &Scalar) -> Point {
        let bytes = Zeroizing::new(factor.retrieve().to_le_bytes().to_vec());
        let digits = bytes.iter().flat_map(|byte| [byte & 15, byte >> 4]);
        self.0.iter().zip(digits).fold(Point::INFINITY, |sum, (row, digit)| {
            let pick = |picked: Point, (number, point)| picked.select(point, Choice::from_u8_eq(number, digit));
            sum.add(&(0..).zip(row).fold(Point::INFINITY, pick))
        })
    }
}
