//! The embedded store: one redb file in `--state-dir`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sys::statvfs::statvfs;
use redb::backends::{FileBackend, InMemoryBackend};
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, Table, TableDefinition};
use tokio::sync::mpsc::UnboundedReceiver;

use super::punctual::{Deadline, Punctual};
use super::{Reporter, runs};
use crate::engine::STALL;
use crate::model::record::{self, FORMAT, Format};
use crate::model::{Batch, News, Records, Run, StoreTraits, Subject, Write};

const FILE_NAME: &str = "state.redb";
const TABLE: TableDefinition<&str, &str> = TableDefinition::new("records");
/// Records are read once, at the start, so the cache need only hold the way to the busy ones.
const CACHE_BYTES: usize = 16 << 20;
/// The records hold keys.
const OWNER_ONLY: u32 = 0o600;
/// Leaves the rest of a second for the request and its reply to travel.
const PATIENCE: Duration = Duration::from_millis(700);
/// A little less than the engine allows, whose clock starts first.
const LONGEST_COMMIT: Duration = STALL.saturating_sub(Duration::from_millis(100));
/// What the keys of a probe's records start with. They are nobody's, so any release passes over them.
const PROBE: &str = "probe/";
const PROBE_RECORD_BYTES: usize = 1 << 10;
/// A probe writes this much more than the batch that failed.
const SPARE_BYTES: usize = 64 << 10;

pub(crate) struct Disk {
    path: PathBuf,
    /// `None` after a failure, from which redb recovers only by opening the file again.
    database: Option<Database>,
    deadline: Deadline,
    /// The size of the last batch that failed, until a probe succeeds.
    failed_bytes: Option<usize>,
    run: Option<Run>,
    /// Locked, also while the file is closed.
    _folder: File,
}

impl Disk {
    /// Opens the store in `folder`, or makes one, and reads all that it has.
    pub(crate) fn open(folder: &Path) -> anyhow::Result<(Self, BTreeMap<Subject, Records>)> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::open(folder)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another node is using it"),
            locked => locked?,
        }
        let path = folder.join(FILE_NAME);
        if !path.try_exists()? {
            create(&path).with_context(|| format!("cannot create {FILE_NAME}"))?;
            lock.sync_all()?;
        }
        if path.metadata()?.permissions().mode() & 0o777 != OWNER_ONLY {
            fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))?;
        }
        let deadline = Deadline::default();
        // Each waits for the disk, and media waits for both.
        let (run, opened) = std::thread::scope(|scope| {
            let counting = scope.spawn(|| runs::count(folder));
            let opened = open(&path, &deadline);
            (counting.join().unwrap_or_default(), opened)
        });
        let (database, subjects) = match opened {
            Ok(database) => read(&database).map(|subjects| (Some(database), subjects))?,
            // Opening the file writes to it, above all after a crash.
            Err(error) if error.is::<std::io::Error>() => {
                (None, read_copy(&path).map_err(|_| error)?)
            }
            Err(error) => return Err(error),
        };
        Ok((Self { path, database, deadline, failed_bytes: None, run, _folder: lock }, subjects))
    }

    pub(crate) fn traits(&self) -> StoreTraits {
        StoreTraits { patience: PATIENCE, run: self.run }
    }

    /// The body of the store's thread.
    pub(crate) fn run(mut self, mut batches: UnboundedReceiver<Arc<Batch>>, reporter: &Reporter) {
        let explain = |error: anyhow::Error| format!("cannot write {FILE_NAME}: {error:#}");
        let looks_full = self.space().is_some_and(|space| space.for_anybody < SPARE_BYTES as u64);
        if (looks_full || self.database.is_none())
            && let Err(error) = self.probe()
        {
            reporter.tell(News::Unreachable(explain(error)));
        }
        while let Some(batch) = batches.blocking_recv() {
            let outcome = if batch.is_empty() { self.probe() } else { self.write(&batch) };
            reporter.tell(match outcome {
                Ok(()) => News::Written { lost: Vec::new() },
                Err(error) => News::Failed(explain(error)),
            });
        }
    }

    fn write(&mut self, batch: &Batch) -> anyhow::Result<()> {
        // The engine refuses the changes in a batch that stalls, so that must not land. After a failure
        // batches have no such changes, and a slow disk may take its time.
        self.deadline.set(self.failed_bytes.is_none().then(|| Instant::now() + LONGEST_COMMIT));
        let written = self.change(|table| {
            batch.iter().try_for_each(|(subject, write)| apply(table, subject, write))
        });
        self.deadline.set(None);
        written.inspect_err(|_| self.failed_bytes = Some(batch.values().map(Write::bytes).sum()))
    }

    /// Fails unless there is room. A write that takes none, such as a removal, proves nothing.
    fn probe(&mut self) -> anyhow::Result<()> {
        let bytes = self.failed_bytes.unwrap_or(0) + SPARE_BYTES;
        // The file may have some room inside, which would be gone after a few changes.
        if self.space().is_some_and(|space| space.for_root < bytes as u64) {
            return Err(std::io::Error::from(nix::errno::Errno::ENOSPC).into());
        }
        let text = " ".repeat(PROBE_RECORD_BYTES);
        self.change(|table| {
            let mut keys = (0..bytes / text.len()).map(|number| format!("{PROBE}{number}"));
            keys.try_for_each(|key| table.insert(&*key, &*text).map(drop))
        })?;
        self.change(|table| erase(table, PROBE))?;
        self.failed_bytes = None;
        Ok(())
    }

    fn change(
        &mut self,
        change: impl FnOnce(&mut Table<&str, &str>) -> redb::Result,
    ) -> anyhow::Result<()> {
        let database = self.database.take().map_or_else(|| open(&self.path, &self.deadline), Ok)?;
        commit(&database, change)?;
        self.database = Some(database);
        Ok(())
    }

    /// `None` if the file system does not say.
    fn space(&self) -> Option<Space> {
        let system = statvfs(&self.path).ok().filter(|system| system.blocks() > 0)?;
        Some(Space {
            for_anybody: system.blocks_available().saturating_mul(system.fragment_size()),
            for_root: system.blocks_free().saturating_mul(system.fragment_size()),
        })
    }
}

/// A file system's free bytes.
struct Space {
    for_anybody: u64,
    for_root: u64,
}

/// The file gets its name only when it is whole, so a file of that name is never started afresh.
fn create(path: &Path) -> anyhow::Result<()> {
    let draft = path.with_extension("new");
    File::options().write(true).create(true).truncate(true).mode(OWNER_ONLY).open(&draft)?;
    let database = Database::create(&draft)?;
    commit(&database, |table| set(table, FORMAT, Some(&record::encode(&Format::CURRENT))))?;
    database.close()?;
    Ok(fs::rename(draft, path)?)
}

fn open(path: &Path, deadline: &Deadline) -> anyhow::Result<Database> {
    let damaged = format!(
        "{FILE_NAME} is damaged; put a copy back, or move it away to start without its calls"
    );
    let file = File::options().read(true).write(true).open(path)?;
    // redb would start afresh.
    ensure!(file.metadata()?.len() > 0, damaged);
    let file = Punctual { file: FileBackend::new(file), deadline: deadline.clone() };
    let mut builder = Database::builder();
    let opened = builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .create_with_backend(file);
    opened.map_err(|error| match error {
        redb::DatabaseError::Storage(redb::StorageError::Io(error))
            if error.raw_os_error().is_some() =>
        {
            error.into()
        }
        error => anyhow::Error::from(error).context(damaged),
    })
}

/// For a file that can be read, and not written.
fn read_copy(path: &Path) -> anyhow::Result<BTreeMap<Subject, Records>> {
    let (content, copy) = (fs::read(path)?, InMemoryBackend::new());
    copy.set_len(content.len() as u64)?;
    copy.write(0, &content)?;
    read(&Database::builder().set_check_integrity_on_open(true).create_with_backend(copy)?)
}

fn read(database: &Database) -> anyhow::Result<BTreeMap<Subject, Records>> {
    let table = database.begin_read()?.open_table(TABLE)?;
    Format::check(table.get(FORMAT)?.context("it has no format version")?.value())?;
    let mut subjects = BTreeMap::<Subject, Records>::new();
    for entry in table.iter()? {
        let (key, text) = entry?;
        if let Some((subject, name)) = record::split_key(key.value()) {
            subjects.entry(subject).or_default().insert(name.to_owned(), text.value().into());
        }
    }
    Ok(subjects)
}

fn commit(
    database: &Database,
    change: impl FnOnce(&mut Table<&str, &str>) -> redb::Result,
) -> anyhow::Result<()> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would pass for a crash during it, and redb would
    // go back to the one before without a word.
    transaction.set_two_phase_commit(true);
    change(&mut transaction.open_table(TABLE)?)?;
    Ok(transaction.commit()?)
}

fn apply(table: &mut Table<&str, &str>, subject: &Subject, write: &Write) -> redb::Result {
    if matches!(write, Write::Erase) {
        return erase(table, &record::key(subject, ""));
    }
    write
        .edits()
        .try_for_each(|(name, text)| set(table, &record::key(subject, name), text.as_deref()))
}

fn erase(table: &mut Table<&str, &str>, prefix: &str) -> redb::Result {
    table.retain_in(prefix..record::end_of(prefix).as_str(), |_, _| false)
}

/// Takes no room if the record is already so, which lets a full disk take a failed write back.
fn set(table: &mut Table<&str, &str>, key: &str, text: Option<&str>) -> redb::Result {
    if table.get(key)?.as_ref().map(|stored| stored.value()) == text {
        return Ok(());
    }
    match text {
        Some(text) => table.insert(key, text).map(drop),
        None => table.remove(key).map(drop),
    }
}
