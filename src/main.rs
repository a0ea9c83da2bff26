// It replaces `malloc`, so it also serves SQLite, whose rows are made on one thread and freed on another. The system's
// allocator makes those threads wait for each other. As Rust's own allocator, it would take a slower path for alignment.
use mimalloc as _;

fn main() -> std::process::ExitCode {
    promptgate::run()
}
