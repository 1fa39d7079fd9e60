//! The `rumord` command.

fn main() -> std::process::ExitCode {
    rumord::cli::main()
}
