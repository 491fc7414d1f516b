//! Rows of three texts that can be found by the first or the second. A row takes one allocation, so millions fit.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

/// PostgreSQL's texts cannot hold it.
const SEPARATOR: char = '\0';

pub struct Row<T> {
    texts: Box<str>,
    pub value: T,
}

impl<T> Row<T> {
    pub fn text(&self, column: usize) -> &str {
        self.texts.split(SEPARATOR).nth(column).unwrap_or_default()
    }
}

/// `INDEXES` says by how many of the columns rows can be found. An empty text is never found.
pub struct Table<T, const INDEXES: usize> {
    rows: Vec<Option<Row<T>>>,
    free: Vec<u32>,
    indexes: [HashTable<u32>; INDEXES],
    hasher: RandomState,
}

impl<T, const INDEXES: usize> Default for Table<T, INDEXES> {
    fn default() -> Self {
        let indexes = std::array::from_fn(|_| HashTable::new());
        Self { rows: Vec::new(), free: Vec::new(), indexes, hasher: RandomState::new() }
    }
}

impl<T, const INDEXES: usize> Table<T, INDEXES> {
    pub fn rows(&self) -> impl Iterator<Item = &Row<T>> {
        self.rows.iter().flatten()
    }

    pub fn find<'a>(&'a self, column: usize, text: &'a str) -> impl Iterator<Item = &'a Row<T>> {
        self.places(column, text).filter_map(|place| self.rows[place as usize].as_ref())
    }

    fn places<'a>(&'a self, column: usize, text: &'a str) -> impl Iterator<Item = u32> {
        let candidates = self.indexes[column].iter_hash(self.hasher.hash_one(text)).copied();
        candidates.filter(move |place| text_at(&self.rows, *place, column) == text)
    }

    pub fn insert(&mut self, texts: [&str; 3], value: T) {
        let row = Some(Row { texts: texts.join("\0").into(), value });
        let place = self.free.pop().unwrap_or(self.rows.len() as u32);
        match self.rows.get_mut(place as usize) {
            Some(free) => *free = row,
            None => self.rows.push(row),
        }
        for (column, index) in self.indexes.iter_mut().enumerate().filter(|(column, _)| !texts[*column].is_empty()) {
            let hash = |place: &u32| self.hasher.hash_one(text_at(&self.rows, *place, column));
            index.insert_unique(hash(&place), place, hash);
        }
    }

    /// Removes the rows with this first text.
    pub fn remove(&mut self, first: &str) {
        for place in Vec::from_iter(self.places(0, first)) {
            for (column, index) in self.indexes.iter_mut().enumerate() {
                let hash = self.hasher.hash_one(text_at(&self.rows, place, column));
                let _ = index.find_entry(hash, |other| *other == place).map(|entry| entry.remove());
            }
            self.rows[place as usize] = None;
            self.free.push(place);
        }
    }
}

fn text_at<T>(rows: &[Option<Row<T>>], place: u32, column: usize) -> &str {
    rows[place as usize].as_ref().map_or("", |row| row.text(column))
}

#[test]
fn rows_are_found_by_either_column_until_they_are_removed() {
    let mut table = Table::<u32, 2>::default();
    (0..1000).for_each(|n| table.insert([&format!("user{}", n / 2), &format!("phone{}", n % 500), "a b"], n));
    table.insert(["user500", "", ""], 1000);
    let found = |table: &Table<u32, 2>, column, text| {
        std::collections::BTreeSet::from_iter(table.find(column, text).map(|row| row.value))
    };
    assert_eq!([found(&table, 0, "user3"), found(&table, 1, "phone7")], [[6, 7].into(), [7, 507].into()]);
    assert!(found(&table, 1, "").is_empty());

    table.remove("user3");
    table.insert(["user501", "phone7", "c"], 1001);
    assert_eq!([found(&table, 0, "user3"), found(&table, 1, "phone7")], [[].into(), [507, 1001].into()]);
    assert_eq!((table.rows().count(), table.rows.len()), (1000, 1001));
}
