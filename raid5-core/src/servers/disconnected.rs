//! Why a server is not connected, and what its operator can do about that.

use crate::block::Epoch;
use crate::format::ServerId;
use crate::protocol::wire::AuthError;
use crate::protocol::{CallError, Refusal};

/// Why a server is not connected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Disconnected {
    Dialing,
    /// It was not found when the volume was taken, and has not been tried since.
    Missing,
    Unreachable(String),
    /// It answers, but the two ends do not share a key.
    Unauthenticated(AuthError),
    Offline,
    Blank,
    Foreign,
    /// It serves another mount.
    Taken,
    /// It has promised a newer epoch to a mount that is gone.
    Promised(Epoch),
}

/// What can be done about a server that does not come back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    Repair,
    /// It holds nothing, or is being removed.
    Remove,
    /// Too many others are away for a rebuild, or nothing is mounted.
    Wait,
}

impl Disconnected {
    /// Names a command only if it can work.
    pub fn explain(&self, id: ServerId, remedy: Remedy) -> String {
        let (repair, remove) =
            (format!("raid5-admin repair {id}"), format!("raid5-admin remove {id}"));
        let (trouble, first_try) = match self {
            Disconnected::Dialing | Disconnected::Promised(_) => {
                return "is being connected".to_owned();
            }
            Disconnected::Unauthenticated(why) => return format!("cannot be used: {why}"),
            Disconnected::Offline => {
                return format!("is offline; to bring it back, run: raid5-admin online {id}");
            }
            Disconnected::Taken => return "serves another mount".to_owned(),
            // A filesystem that allocates late says so only at a flush, which ends the session.
            Disconnected::Unreachable(cause)
                if cause.ends_with("(os error 28)") || *cause == Refusal::Full.to_string() =>
            {
                return "cannot be used, as its disk is full; free some space there".to_owned();
            }
            Disconnected::Missing => ("is unreachable: no answer".to_owned(), "start it"),
            Disconnected::Unreachable(cause) => (format!("is unreachable: {cause}"), "start it"),
            Disconnected::Blank => {
                ("is blank".to_owned(), "start it on the disk that holds its data")
            }
            Disconnected::Foreign => (
                "holds data that is not this server's".to_owned(),
                "start it on the right directory",
            ),
        };
        use Remedy::{Remove, Repair};
        match (self, remedy) {
            (_, Remove) => format!("{trouble}; {first_try}, or drop it with: {remove}"),
            (Disconnected::Blank, Repair) => {
                format!("{trouble}; if its disk was replaced, run: {repair}")
            }
            (Disconnected::Foreign, Repair) => {
                format!("{trouble}; {first_try}, or on an empty one and run: {repair}")
            }
            (_, Repair) => {
                format!("{trouble}; {first_try}, or replace it with: {repair} --to ADDRESS")
            }
            _ => format!("{trouble}; {first_try}"),
        }
    }
}

impl From<CallError> for Disconnected {
    fn from(error: CallError) -> Disconnected {
        match error {
            CallError::Unauthenticated(why) => Disconnected::Unauthenticated(why),
            error => Disconnected::Unreachable(error.to_string()),
        }
    }
}
