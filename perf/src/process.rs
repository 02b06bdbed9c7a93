//! A relay's process: started in its namespace, watched, and never left behind.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::network::Network;

const STARTING_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// The kernel kills it when the calling thread ends, even if nothing is dropped.
    pub(crate) fn start(
        mut nsenter: Command,
        network: &Network,
        cpus: &[usize],
        log: &Path,
        command: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<Self> {
        let output = File::create(log).with_context(|| format!("creating {}", log.display()))?;
        let cpus: Vec<_> = cpus.iter().map(usize::to_string).collect();
        let child = nsenter
            .arg(format!("--net={}", network.relay_namespace()))
            .args(["setpriv", "--pdeathsig", "KILL", "taskset", "--cpu-list", &cpus.join(",")])
            .args(command)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()
            .context("running nsenter")?;
        Ok(Self { child, log: log.to_owned() })
    }

    /// Repeats `attempt` until it succeeds, the process ends, or too long has passed.
    pub(crate) fn await_ready<T>(&mut self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let began = Instant::now();
        loop {
            self.check()?;
            match attempt() {
                Err(_) if began.elapsed() < STARTING_TIME => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                outcome => return outcome,
            }
        }
    }

    /// An error, with its last words, if it has ended.
    pub(crate) fn check(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        bail!("the relay ended ({status}): {}", log.trim().lines().last().unwrap_or_default())
    }

    /// Signals it, and waits for it to end.
    pub(crate) fn end(&mut self, signal: Signal) -> Result<()> {
        kill(self.pid(), signal)?;
        Ok(self.child.wait().map(drop)?)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    /// Of all its threads, in the kernel too.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        Ok(ClockId::pid_cpu_clock_id(self.pid())?.now()?.into())
    }

    /// The most that it has had resident.
    pub(crate) fn peak_megabytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes = line.and_then(|line| line.split_whitespace().next()).context("no VmHWM")?;
        Ok(kibibytes.parse::<f64>()? * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
