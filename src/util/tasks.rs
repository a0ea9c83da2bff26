//! Helpers for tasks. A panic is passed on to the task that waits for the result, so that its supervisor sees it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use rustix::process::{getpid, getpriority_process, setpriority_process};
use tokio::task::JoinError;

/// None if the task was cancelled.
pub fn resume_panic<T>(result: Result<T, JoinError>) -> Option<T> {
    match result.map_err(JoinError::try_into_panic) {
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        result => result.ok(),
    }
}

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match resume_panic(tokio::task::spawn_blocking(work).await) {
        Some(result) => result,
        // The runtime is shutting down, and will drop this task too.
        None => std::future::pending().await,
    }
}

/// For a task that computes a lot. On a runtime's thread it would delay calls, and its allocations would scatter theirs.
/// It goes on even if this is dropped, and has a lower priority.
pub async fn on_own_thread<F: Future<Output = ()> + Send + 'static>(future: F) {
    let (runtime, future) =
        (tokio::runtime::Handle::current(), Box::pin(future) as Pin<Box<dyn Future<Output = ()> + Send>>);
    // A thread cannot get its priority back, so this one is not from the pool.
    let thread = std::thread::spawn(move || {
        lower_priority();
        runtime.block_on(future);
    });
    blocking(move || thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))).await;
}

/// On a core that is full, this thread then gets about a third of the time, in short turns. With an equal share its work
/// would come in bursts, and the calls in a burst would take three times as long. Only Linux has priorities for threads.
pub fn lower_priority() {
    if cfg!(target_os = "linux")
        && let Ok(usual) = getpriority_process(Some(getpid()))
    {
        let _ = setpriority_process(None, usual + 3);
    }
}

/// Polls `future` only when it has been woken itself, and not each time that its task is. It must stay in one task.
pub async fn poll_when_woken<F: Future>(future: F) -> F::Output {
    struct Flag(AtomicBool, Waker);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Release);
            self.1.wake_by_ref();
        }
    }
    let flag = poll_fn(|context| Poll::Ready(Arc::new(Flag(true.into(), context.waker().clone())))).await;
    let (mut future, waker) = (Box::pin(future), Waker::from(flag.clone()));
    poll_fn(|_| match flag.0.load(Ordering::Relaxed) && flag.0.swap(false, Ordering::Acquire) {
        true => future.as_mut().poll(&mut Context::from_waker(&waker)),
        false => Poll::Pending,
    })
    .await
}

/// Runs a command's work on a new runtime.
pub fn block_on<T>(work: impl Future<Output = T>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(work);
    // All our tasks have ended. A DNS lookup that hangs must not delay the exit.
    runtime.shutdown_background();
    Ok(result)
}
