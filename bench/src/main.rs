//! `mcdist-bench`: see docs/bench.md.

fn main() -> std::process::ExitCode {
    mcdist_bench::main()
}
