//! Collections that take the same memory however large they grow, by keeping their content in a
//! temporary file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use sha2::{Digest, Sha256};

const IN_MEMORY: usize = 1 << 20;
const BUCKETS: usize = 1 << 20;

/// Records of bytes. The newest are in memory, so a few need no file.
#[derive(Default)]
pub(super) struct Scratch {
    /// It has no name, so it goes with the process.
    file: Option<File>,
    in_file: u64,
    tail: Vec<u8>,
    has_no_folder: bool,
}

impl Scratch {
    pub(super) fn len(&self) -> u64 {
        self.in_file + self.tail.len() as u64
    }

    pub(super) fn append(&mut self, record: &[&[u8]]) -> io::Result<()> {
        record
            .iter()
            .for_each(|part| self.tail.extend_from_slice(part));
        if self.tail.len() < IN_MEMORY || self.has_no_folder {
            return Ok(());
        }
        if self.file.is_none() {
            let warn = |error: &_| tracing::warn!(%error, "a long list is kept in memory; set TMPDIR to a writable folder");
            self.file = tempfile::tempfile().inspect_err(warn).ok();
            self.has_no_folder = self.file.is_none();
        }
        if let Some(file) = &mut self.file {
            file.seek(SeekFrom::Start(self.in_file))?;
            file.write_all(&self.tail)?;
            self.in_file = self.len();
            self.tail.clear();
        }
        Ok(())
    }

    /// Reads a part of one record.
    pub(super) fn read(&mut self, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        match &mut self.file {
            Some(file) if at < self.in_file => file
                .seek(SeekFrom::Start(at))
                .and_then(|_| file.read_exact(bytes)),
            _ => (&*self.tail_from(at)?).read_exact(bytes),
        }
    }

    pub(super) fn numbers<const N: usize>(&mut self, at: u64) -> io::Result<[u64; N]> {
        let mut bytes = [[0; 8]; N];
        self.read(at, bytes.as_flattened_mut())
            .map(|()| bytes.map(u64::from_le_bytes))
    }

    pub(super) fn set_number(&mut self, at: u64, number: u64) -> io::Result<()> {
        let bytes = number.to_le_bytes();
        match &mut self.file {
            Some(file) if at < self.in_file => file
                .seek(SeekFrom::Start(at))
                .and_then(|_| file.write_all(&bytes)),
            _ => self.tail_from(at)?.write_all(&bytes),
        }
    }

    fn tail_from(&mut self, at: u64) -> io::Result<&mut [u8]> {
        let start = usize::try_from(at - self.in_file).map_err(io::Error::other)?;
        self.tail
            .get_mut(start..)
            .ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }
}

/// A hash table from bytes to numbers. It keeps 128 bits of a key's hash, and not the key.
pub(crate) struct SpillMap {
    /// The number of each bucket's newest entry, counting from 1.
    heads: Vec<u32>,
    /// Each is a value, the number of the bucket's previous entry, and the two halves of a hash.
    entries: Scratch,
}

impl SpillMap {
    const ENTRY: u64 = 32;

    pub(crate) fn new() -> Self {
        Self {
            heads: vec![0; BUCKETS],
            entries: Scratch::default(),
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.entries.len() / Self::ENTRY
    }

    /// Returns the value that the key had.
    pub(crate) fn insert(&mut self, key: &[u8], value: u64) -> io::Result<Option<u64>> {
        let digest = Sha256::digest(key);
        let hash = [0, 1].map(|half| u64::from_le_bytes(digest.as_chunks().0[half]));
        let bucket = hash[0] as usize % BUCKETS;
        let head = u64::from(self.heads[bucket]);
        let mut number = head;
        while let Some(index) = number.checked_sub(1) {
            let [old, previous, own @ ..] = self.entries.numbers::<4>(index * Self::ENTRY)?;
            if own == hash {
                return self
                    .entries
                    .set_number(index * Self::ENTRY, value)
                    .map(|()| Some(old));
            }
            number = previous;
        }
        self.entries.append(&[[value, head, hash[0], hash[1]]
            .map(u64::to_le_bytes)
            .as_flattened()])?;
        self.heads[bucket] = self.len().try_into().map_err(io::Error::other)?;
        Ok(None)
    }
}

/// Records in groups, where two records that share a key are in one group.
pub(super) struct SpillGroups {
    /// The place of a record with each key.
    holders: SpillMap,
    /// Each is the place of its group's next record, a length and the bytes. A group is a ring.
    records: Scratch,
    /// How far the groups have been read.
    position: u64,
}

impl SpillGroups {
    const HEADER: u64 = 16;

    pub(super) fn new() -> Self {
        Self {
            holders: SpillMap::new(),
            records: Scratch::default(),
            position: 0,
        }
    }

    pub(super) fn add(&mut self, keys: &[Vec<u8>], record: &[u8]) -> io::Result<()> {
        let own = self.records.len();
        self.records.append(&[
            &own.to_le_bytes(),
            &(record.len() as u64).to_le_bytes(),
            record,
        ])?;
        for key in keys {
            let Some(other) = self.holders.insert(key, own)? else {
                continue;
            };
            if !self.ring_has(own, |place| place == other)? {
                // Swapping two links makes one ring of two.
                let [after_own] = self.records.numbers(own)?;
                let [after_other] = self.records.numbers(other)?;
                self.records.set_number(own, after_other)?;
                self.records.set_number(other, after_own)?;
            }
        }
        Ok(())
    }

    /// Gives each group once, in the order of their first records.
    pub(super) fn next_group(&mut self) -> io::Result<Option<Vec<Vec<u8>>>> {
        while self.position < self.records.len() {
            let first = self.position;
            let [next, length] = self.records.numbers(first)?;
            self.position += Self::HEADER + length;
            if next != first && self.ring_has(first, |place| place < first)? {
                continue;
            }
            let (mut group, mut next) = (vec![self.record(first, length)?], next);
            while next != first {
                let [after, length] = self.records.numbers(next)?;
                group.push(self.record(next, length)?);
                next = after;
            }
            return Ok(Some(group));
        }
        Ok(None)
    }

    pub(super) fn rewind(&mut self) {
        self.position = 0;
    }

    fn record(&mut self, place: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length.try_into().map_err(io::Error::other)?];
        self.records
            .read(place + Self::HEADER, &mut bytes)
            .map(|()| bytes)
    }

    fn ring_has(&mut self, start: u64, is_wanted: impl Fn(u64) -> bool) -> io::Result<bool> {
        let mut place = start;
        while !is_wanted(place) {
            [place] = self.records.numbers(place)?;
            if place == start {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap};

    use super::*;
    use crate::payments::Groups;

    #[test]
    fn a_map_that_has_spilled_agrees_with_one_in_memory() {
        let mut random = fastrand::Rng::with_seed(24);
        let mut map = SpillMap::new();
        let mut model = HashMap::new();
        for value in 0..60_000 {
            let key = random.u32(..80_000).to_le_bytes();
            assert_eq!(map.insert(&key, value).unwrap(), model.insert(key, value));
        }
        assert_eq!(map.len(), model.len() as u64);
        assert!(map.entries.in_file > 0 && map.entries.tail.len() < IN_MEMORY);
    }

    #[test]
    fn groups_that_have_spilled_agree_with_those_in_memory() {
        let mut random = fastrand::Rng::with_seed(24);
        let mut spilled = SpillGroups::new();
        let mut model = Groups::new();
        let record = |number: usize| format!("{number:0900}").into_bytes();
        for number in 0..3000 {
            let keys: Vec<_> = (0..random.u8(..4))
                .map(|_| random.u16(..9000).to_le_bytes().to_vec())
                .collect();
            spilled.add(&keys, &record(number)).unwrap();
            model.add(keys);
        }
        let mut expected = BTreeMap::<_, Vec<_>>::new();
        (0..3000).for_each(|number| {
            expected
                .entry(model.first_of(number))
                .or_default()
                .push(record(number))
        });
        assert!(spilled.records.in_file > 0 && expected.values().any(|group| group.len() > 5));
        for expected in expected.into_values() {
            let mut group = spilled.next_group().unwrap().unwrap();
            group.sort();
            assert_eq!(group, expected);
        }
        assert_eq!(spilled.next_group().unwrap(), None);
    }
}
