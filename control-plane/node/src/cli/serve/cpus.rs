//! Which threads run on which CPUs.

use std::str::FromStr;

use anyhow::{Context, bail};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// To the scheduler's calls, the calling thread.
const THIS_THREAD: Pid = Pid::from_raw(0);

/// CPUs as `taskset` lists them, such as `2-5,8`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CpuList(Vec<usize>);

impl FromStr for CpuList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let cpu =
            |text: &str| text.trim().parse().ok().filter(|&cpu: &usize| cpu < CpuSet::count());
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (cpu(first), cpu(last)) {
                (Some(first), Some(last)) if first <= last => cpus.extend(first..=last),
                _ => return Err("expected CPU numbers and ranges, such as 2-5,8"),
            }
        }
        Ok(Self(cpus))
    }
}

/// The CPUs of the shards, and those that are left for everything else.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    pub shards: Vec<usize>,
    pub spare: Vec<usize>,
}

impl Placement {
    /// By default the first CPU is left to the control thread, the API and the system.
    pub(crate) fn new(chosen: Option<&CpuList>) -> anyhow::Result<Self> {
        let allowed = Self::allowed()?;
        let shards = match (chosen, &allowed[..]) {
            (Some(CpuList(chosen)), _) => chosen.clone(),
            (None, []) => bail!("this process may run on no CPU"),
            (None, [only]) => vec![*only],
            (None, [_, rest @ ..]) => rest.to_vec(),
        };
        let spare = allowed.into_iter().filter(|cpu| !shards.contains(cpu)).collect();
        Ok(Self { shards, spare })
    }

    /// The CPUs that the calling thread may run on.
    pub(crate) fn allowed() -> anyhow::Result<Vec<usize>> {
        let set = sched_getaffinity(THIS_THREAD).context("cannot read this process's CPUs")?;
        Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
    }

    /// Keeps the calling thread off the shards' CPUs, if there are others.
    pub(super) fn stay_off_shards(&self) {
        if !self.spare.is_empty()
            && let Err(error) = run_on(&self.spare)
        {
            tracing::warn!(%error, "a control thread may share a CPU with a shard");
        }
    }

    /// Does `work` on the shards' CPUs. While they are paused, those are the ones that nobody else wants.
    pub(super) fn borrow_shards<Output>(&self, work: impl FnOnce() -> Output) -> Output {
        let Ok(before) = Self::allowed() else { return work() };
        // Either way the work gets done.
        let _ = run_on(&self.shards);
        let output = work();
        let _ = run_on(&before);
        output
    }
}

fn run_on(cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(THIS_THREAD, &set)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_read_as_taskset_reads_them() {
        assert_eq!("2-4,8, 0".parse(), Ok(CpuList(vec![2, 3, 4, 8, 0])));
        for bad in ["", "1,", "3-1", "a", "-1", "0-99999999"] {
            assert!(bad.parse::<CpuList>().is_err(), "{bad:?}");
        }
    }
}
