fn main() -> std::process::ExitCode {
    promptgate::run()
}
