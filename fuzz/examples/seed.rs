//! Writes each target's seeds into a folder of its name, under the one given.

use std::fs;
use std::path::PathBuf;

fn main() -> std::io::Result<()> {
    let corpus = PathBuf::from(std::env::args_os().nth(1).expect("usage: seed FOLDER"));
    for (name, seeds, _) in mcdist_fuzz::TARGETS {
        fs::create_dir_all(corpus.join(name))?;
        for (number, seed) in seeds().iter().enumerate() {
            fs::write(corpus.join(name).join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
