//! Reading the file that an argument names.

use std::io::{self, Read};
use std::path::Path;

use anyhow::Result;

use crate::exit::Exit;

/// The bytes of a file, or of standard input if the path is `-`.
pub fn read_input(path: &Path, most_mib: u64) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), (most_mib << 20) + 1);
    let (name, outcome) = if path == Path::new("-") {
        ("standard input".into(), io::stdin().take(limit).read_to_end(&mut bytes))
    } else {
        (
            path.display().to_string(),
            std::fs::File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)),
        )
    };
    match outcome {
        Ok(length) if (length as u64) < limit => Ok(bytes),
        Ok(_) => Err(Exit::Invalid.because(format!("Cannot read {name}: it is over {most_mib} MiB.")).into()),
        Err(error) => Err(Exit::Invalid.because(format!("Cannot read {name}: {error}.")).into()),
    }
}
