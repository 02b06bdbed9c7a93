//! Tests that need a tool or a privilege: skipped visibly for a user, failed in CI.

use std::io::Write;

/// Whether the calling test can run. If not, says that `what` is missing.
///
/// # Panics
///
/// When it is missing and `CI=true`, where nothing may be skipped.
#[must_use]
pub fn need(what: &str, present: bool) -> bool {
    if !present {
        let thread = std::thread::current();
        let test = thread.name().unwrap_or("a test");
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{test} needs {what}");
        // The test harness would swallow `eprintln!`.
        let _ = writeln!(std::io::stderr(), "SKIPPED {test}: needs {what}");
    }
    present
}

/// [`need`] for programs on `PATH`.
#[must_use]
pub fn need_tools(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    programs.iter().all(|program| {
        need(program, std::env::split_paths(&path).any(|folder| folder.join(program).is_file()))
    })
}

/// [`need`] for root, which network namespaces take.
#[must_use]
pub fn need_root() -> bool {
    need("root", nix::unistd::geteuid().is_root())
}
