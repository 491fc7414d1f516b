use serde::Deserialize;

/// A set of a batch's members, in the text form of a PostgreSQL bit string.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize, sqlx::Type)]
#[sqlx(transparent)]
pub struct Bits(String);

impl Bits {
    /// The members for whom a condition holds.
    pub fn from_fn(size: usize, is_set: impl Fn(usize) -> bool) -> Self {
        Self((0..size).map(|slot| if is_set(slot) { '1' } else { '0' }).collect())
    }

    /// The members in these slots. A slot beyond the batch is ignored.
    pub fn from_slots(size: usize, slots: &[u16]) -> Self {
        let mut flags = vec![false; size];
        slots.iter().map(|slot| usize::from(*slot)).filter(|slot| *slot < size).for_each(|slot| flags[slot] = true);
        Self::from_fn(size, |slot| flags[slot])
    }

    /// Whether the member in a slot belongs to the set.
    pub fn has(&self, slot: usize) -> bool {
        self.0.as_bytes().get(slot) == Some(&b'1')
    }

    /// The slots of the set's members.
    pub fn slots(&self) -> impl Iterator<Item = u16> {
        (0..self.0.len()).filter(|slot| self.has(*slot)).map(|slot| slot as u16)
    }

    /// Whether the set has no member.
    pub fn is_empty(&self) -> bool {
        !self.0.contains('1')
    }

    /// Whether the set is the whole batch.
    pub fn is_full(&self) -> bool {
        !self.0.contains('0')
    }
}
