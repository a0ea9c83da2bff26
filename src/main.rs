/// It also serves SQLite, whose rows are made on one thread and freed on another. The system's
/// allocator makes those threads wait for each other.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    promptgate::run()
}
