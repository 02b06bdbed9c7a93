//! Counting a node's starts, which has to work on a full disk.
//!
//! The count is the length of a file that is all hole, so raising it takes no block.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::model::Run;

const FILE_NAME: &str = "runs";

/// `None` if not even the count so far can be read.
pub(super) fn count(folder: &Path) -> Option<Run> {
    let path = folder.join(FILE_NAME);
    let so_far = match path.metadata() {
        Ok(metadata) => u32::try_from(metadata.len()).ok()?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
        Err(_) => return None,
    };
    let number = so_far.checked_add(1)?;
    let raise = || {
        let file =
            File::options().write(true).create(true).truncate(false).mode(0o600).open(&path)?;
        file.set_len(number.into())?;
        file.sync_all()?;
        if so_far == 0 { File::open(folder)?.sync_all() } else { Ok(()) }
    };
    let raised = raise().inspect_err(|error| tracing::warn!(%error, "cannot count this start"));
    Some(Run { number, is_counted: raised.is_ok() })
}
