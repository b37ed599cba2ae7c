//! Wrong clocks, by libfaketime. An offset is written as `+30d` or `-600`.

use std::fs;

use tempfile::NamedTempFile;

use crate::kit::*;

/// The variables that load the library into a process.
pub fn preload() -> [(&'static str, String); 2] {
    let folders = fs::read_dir("/usr/lib").unwrap().flatten().map(|entry| entry.path());
    let folders = folders.chain(["/usr/lib", "/usr/lib64"].map(Into::into));
    let library = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1")).find(|file| file.exists());
    let library = library.expect("libfaketime is installed").display().to_string();
    [("LD_PRELOAD", library), ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into())]
}

/// A node's system clock, which can be set while the node runs.
pub struct Clock(NamedTempFile);

impl Clock {
    pub fn at(offset: &str) -> Self {
        let clock = Self(NamedTempFile::new().unwrap());
        clock.set(offset);
        clock
    }

    pub fn set(&self, offset: &str) {
        let draft = NamedTempFile::new().unwrap();
        fs::write(draft.path(), offset).unwrap();
        draft.persist(self.0.path()).unwrap();
    }

    pub fn on(&self, node: Builder) -> Builder {
        let node = preload().iter().fold(node, |node, (name, value)| node.env(name, value));
        node.env("FAKETIME_TIMESTAMP_FILE", self.0.path().to_str().unwrap())
            .env("FAKETIME_CACHE_DURATION", "1")
    }
}
