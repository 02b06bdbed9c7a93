//! Giving a node its store.

use anyhow::Context;

use super::Options;
use crate::control::{Control, Engine};
use crate::store::{Disk, Store};

/// The store thread's life.
pub(super) type Life = Box<dyn FnOnce() + Send>;

/// Has the engine take up the calls in `--state-dir`, and keep its calls there.
pub(super) fn open(
    options: &Options,
    engine: &mut Engine,
    control: &Control,
) -> anyhow::Result<Option<Life>> {
    let Some(folder) = &options.state_dir else { return Ok(None) };
    let (store, batches, reporter) = Store::connect(control.clone());
    let disk = Disk::open(folder).and_then(|(disk, calls)| {
        let count = calls.len();
        engine.keep_in(store, calls, options.move_calls)?;
        tracing::info!(calls = count, "restored");
        Ok(disk)
    });
    let disk = disk.with_context(|| format!("cannot use --state-dir {}", folder.display()))?;
    Ok(Some(Box::new(move || disk.run(batches, &reporter))))
}
