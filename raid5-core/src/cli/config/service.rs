//! Running as a service of systemd. Started any other way, a program notices nothing of this.

use sd_notify::NotifyState;

/// Lets the units that are ordered after this program start.
pub fn notify_ready() {
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        log::error!("cannot tell systemd that the program is ready: {error}; check NOTIFY_SOCKET");
    }
}
