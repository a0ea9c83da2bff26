//! Lets a busy gateway do like work together.

use std::task::Poll;

/// Goes to the back of this thread's queue. Writes then come in bursts, which wake their readers once and can
/// share a system call. With nothing else ready it goes straight on, where tokio's own yield would poll for I/O.
pub async fn let_others_go_first() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
