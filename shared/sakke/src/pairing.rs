//! The Tate-Lichtenbaum pairing (RFC 6508 3.2), and the group PF_p of its values.

use crypto_bigint::U1024;
use zeroize::{DefaultIsZeroes, Zeroizing};

use crate::curve::{Point, triple};
use crate::parameters::{Field, ORDER, Scalar};

/// The number `real + imaginary·i` of F_p². In PF_p, a factor from F_p makes no difference.
#[derive(Clone, Copy, Default)]
pub struct Value {
    real: Field,
    imaginary: Field,
}

impl DefaultIsZeroes for Value {}

impl Value {
    const ONE: Self = Self { real: Field::ONE, imaginary: Field::ZERO };

    fn times(&self, other: &Self) -> Self {
        let (reals, imaginaries) = (self.real * other.real, self.imaginary * other.imaginary);
        let sums = (self.real + self.imaginary) * (other.real + other.imaginary);
        Self { real: reals - imaginaries, imaginary: sums - reals - imaginaries }
    }

    fn squared(&self) -> Self {
        let Self { real, imaginary } = self;
        Self { real: (real + imaginary) * (real - imaginary), imaginary: (real * imaginary).double() }
    }

    pub fn to_the_power(self, exponent: &Scalar) -> Self {
        let exponent = Zeroizing::new(exponent.retrieve());
        (0..ORDER.bit_width_vartime()).rev().fold(Self::ONE, |power, place| {
            let (square, is_set) = (power.squared(), exponent.bit(place));
            let product = square.times(&self);
            let real = square.real.select(&product.real, is_set);
            Self { real, imaginary: square.imaginary.select(&product.imaginary, is_set) }
        })
    }

    /// Its one way of being written (RFC 6508 section 4).
    pub fn to_bytes(self) -> Zeroizing<Vec<u8>> {
        let quotient = self.imaginary * self.real.invert().unwrap_or(Field::ZERO);
        quotient.retrieve().to_be_bytes().to_vec().into()
    }
}

/// At the point (x, y) it has the value `by_x·x + constant + by_y·y·i`.
#[derive(Clone, Copy, Default)]
struct Line {
    by_x: Field,
    constant: Field,
    by_y: Field,
}

impl DefaultIsZeroes for Line {}

impl Line {
    /// The one through a point with the slope `rise / run`.
    fn through(point: &Point, rise: Field, run: Field) -> Self {
        Self { by_x: rise * point.z, constant: rise * point.x - run * point.y, by_y: run * point.z }
    }
}

/// For each step of Miller's loop, whether it doubles. It depends on q alone.
fn steps() -> impl Iterator<Item = bool> {
    let count = ORDER.wrapping_sub(&U1024::ONE);
    let of_bit = move |place| [true, false].into_iter().take(1 + usize::from(count.bit_vartime(place)));
    (0..count.bit_width_vartime() - 1).rev().flat_map(of_bit)
}

/// The half of a pairing that depends on one point. The pairing is symmetric, so that can be the one which is used again.
pub struct Lines(Zeroizing<Vec<Line>>);

impl Lines {
    /// The point's `z` is 1.
    pub fn of(point: &Point) -> Self {
        let (mut current, mut lines) = (Zeroizing::new(*point), Vec::with_capacity(steps().count()));
        for doubles in steps() {
            let Point { x, y, z } = *current;
            let (rise, run, next) = match doubles {
                true => (triple(x.square() - z.square()), (y * z).double(), current.add(&current)),
                false => (y - point.y * z, x - point.x * z, current.add(point)),
            };
            lines.push(Line::through(&current, rise, run));
            *current = next;
        }
        Self(lines.into())
    }

    /// The other point's `z` is 1 too.
    pub fn pair_with(&self, other: &Point) -> Value {
        let product = steps().zip(self.0.iter()).fold(Value::ONE, |product, (doubles, line)| {
            let factor = Value { real: line.by_x * other.x + line.constant, imaginary: line.by_y * other.y };
            if doubles { product.squared() } else { product }.times(&factor)
        });
        product.squared().squared()
    }
}
