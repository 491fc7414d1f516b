//! The `tocsin` binary.

use std::process::ExitCode;

/// The system's allocator took over a tenth of a busy machine.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    // A service shares its machine with the others, and waking a second thread costs more than most events do.
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        runtime.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    }
    match runtime.enable_all().build().map_err(Into::into).and_then(|runtime| runtime.block_on(tocsin::run())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tocsin: {error:#}");
            ExitCode::FAILURE
        }
    }
}
