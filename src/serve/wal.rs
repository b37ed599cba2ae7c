//! Finds commits that a SQLite write-ahead log has lost.
//!
//! SQLite takes the first bad frame of a log for the place where a crash cut it off, and silently drops
//! all that follows. A crash can tear only the last transaction, because each is synced before the next
//! begins. So there are two proofs of damage: a later transaction behind the bad frame, and a `-shm` index
//! that counts more commits than the log holds. Opening the database destroys both.
//!
//! The layouts are those of <https://sqlite.org/fileformat2.html#walformat> and
//! <https://sqlite.org/walformat.html>.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

const HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;
/// Its lowest bit is set if the checksums read the words as big-endian.
const MAGIC: u32 = 0x377f_0682;

type Checksum = [u32; 2];
type ReadWord = fn([u8; 4]) -> u32;

fn word(bytes: &[u8], at: usize, read: ReadWord) -> u32 {
    read([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn pair(bytes: &[u8], at: usize, read: ReadWord) -> [u32; 2] {
    [word(bytes, at, read), word(bytes, at + 4, read)]
}

fn checksum(start: Checksum, bytes: &[u8], read: ReadWord) -> Checksum {
    bytes.as_chunks::<8>().0.iter().fold(start, |[a, b], words| {
        let [x, y] = pair(words, 0, read);
        let a = a.wrapping_add(x).wrapping_add(b);
        [a, b.wrapping_add(y).wrapping_add(a)]
    })
}

/// What the `-shm` file knew of the log when the last process stopped. It is written after each sync.
struct Index {
    /// Tells this use of the log from earlier ones, whose frames may still be in the file.
    salt: [u32; 2],
    committed: u32,
    /// How many of those frames are in the database file too.
    copied: u32,
}

impl Index {
    /// None unless its header is whole.
    fn read(mut file: impl Read) -> io::Result<Option<Self>> {
        let (mut bytes, native): ([u8; 100], ReadWord) = ([0; 100], u32::from_ne_bytes);
        let whole = fill(&mut file, &mut bytes)?
            && bytes[..48] == bytes[48..96]
            && bytes[12] == 1
            && checksum([0, 0], &bytes[..40], native) == pair(&bytes, 40, native);
        Ok(whole.then(|| Self {
            salt: pair(&bytes, 32, u32::from_be_bytes),
            committed: word(&bytes, 16, native),
            copied: word(&bytes, 96, native),
        }))
    }
}

/// False if the file ends first.
fn fill(file: &mut impl Read, bytes: &mut [u8]) -> io::Result<bool> {
    match file.read_exact(bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    match File::open(path) {
        Ok(file) => Ok(Box::new(BufReader::new(file))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Box::new(io::empty())),
        Err(error) => Err(error),
    }
}

/// Says how the log beside this database is damaged, if that can be proved. The answer means nothing
/// while a server writes to it. This process must not have the database open, or it loses its locks.
pub fn damage(database: &Path) -> io::Result<Option<&'static str>> {
    let index = Index::read(open(&database.with_extension("db-shm"))?)?;
    let mut log = open(&database.with_extension("db-wal"))?;
    let (mut header, big): ([u8; HEADER_BYTES], ReadWord) = ([0; HEADER_BYTES], u32::from_be_bytes);
    if !fill(&mut log, &mut header)? {
        return Ok(index.filter(|index| index.committed > index.copied).map(|_| "it is missing or empty"));
    }
    let (magic, page_bytes, salt) = (word(&header, 0, big), word(&header, 8, big), pair(&header, 16, big));
    let order: ReadWord = if magic & 1 == 1 { big } else { u32::from_le_bytes };
    let mut previous = pair(&header, 24, big);
    if magic & !1 != MAGIC
        || !(page_bytes.is_power_of_two() && (512..=65_536).contains(&page_bytes))
        || checksum([0, 0], &header[..24], order) != previous
    {
        // A header is synced before any frame is written behind it.
        return Ok(fill(&mut log, &mut [0])?.then_some("its header is damaged"));
    }

    let mut frame = vec![0; FRAME_HEADER_BYTES + page_bytes as usize];
    let (mut frames, mut committed, mut broken, mut after_commit) = (0, 0, false, false);
    while fill(&mut log, &mut frame)? {
        frames += 1;
        let own = pair(&frame, 16, big);
        let valid = pair(&frame, 8, big) == salt
            && checksum(checksum(previous, &frame[..8], order), &frame[FRAME_HEADER_BYTES..], order) == own;
        if broken && after_commit && valid {
            return Ok(Some("a part in its middle is damaged"));
        }
        broken |= !valid;
        after_commit = valid && word(&frame, 4, big) != 0;
        if after_commit && !broken {
            committed = frames;
        }
        previous = own;
    }
    let short = index.is_some_and(|index| index.salt == salt && index.committed > committed);
    Ok(short.then_some("its end is damaged or cut off"))
}
