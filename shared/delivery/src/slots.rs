//! Sets of a batch's members.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

/// The most members in a batch.
pub const BATCH_SIZE: usize = 512;

/// A member's place in its batch.
pub type Slot = u16;

/// Some of a batch's members. `|`, `&` and `-` are union, intersection and difference.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Slots([u64; BATCH_SIZE / 64]);

impl Slots {
    /// Nobody.
    pub const NONE: Self = Self([0; BATCH_SIZE / 64]);

    /// Everyone in a batch of this size.
    pub fn all(size: usize) -> Self {
        (0..size.min(BATCH_SIZE) as Slot).collect()
    }

    /// Whether a member is in the set.
    pub fn has(&self, slot: Slot) -> bool {
        self.0.get(usize::from(slot / 64)).is_some_and(|bits| bits >> (slot % 64) & 1 == 1)
    }

    /// Whether nobody is.
    pub fn is_empty(&self) -> bool {
        *self == Self::NONE
    }

    /// How many are.
    pub fn len(&self) -> usize {
        self.0.iter().map(|bits| bits.count_ones() as usize).sum()
    }

    /// The members, in order.
    pub fn iter(self) -> impl Iterator<Item = Slot> {
        let used = self.0.iter().rposition(|bits| *bits != 0).map_or(0, |last| 64 * (last as Slot + 1));
        (0..used).filter(move |slot| self.has(*slot))
    }

    fn combine(self, other: Self, bits: fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| bits(self.0[index], other.0[index])))
    }
}

/// A slot beyond [`BATCH_SIZE`] is ignored.
impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::NONE;
        for slot in slots.into_iter().filter(|slot| usize::from(*slot) < BATCH_SIZE) {
            set.0[usize::from(slot / 64)] |= 1 << (slot % 64);
        }
        set
    }
}

impl BitOr for Slots {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |one, other| one | other)
    }
}

impl BitAnd for Slots {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |one, other| one & other)
    }
}

impl Sub for Slots {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |one, other| one & !other)
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}
