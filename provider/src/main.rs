fn main() -> std::process::ExitCode {
    softprov::main()
}
