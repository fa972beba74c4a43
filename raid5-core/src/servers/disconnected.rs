//! Why a server is not connected, and what its operator can do about that.

use crate::block::Epoch;
use crate::format::ServerId;
use crate::protocol::wire::AuthError;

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

impl Disconnected {
    pub fn explain(&self, id: ServerId) -> String {
        match self {
            Disconnected::Dialing | Disconnected::Promised(_) => "is being connected".to_owned(),
            Disconnected::Missing => Disconnected::Unreachable("no answer".to_owned()).explain(id),
            Disconnected::Unreachable(cause) => format!(
                "is unreachable: {cause}; start it, or replace it with: raid5-admin repair {id} --to ADDRESS"
            ),
            Disconnected::Unauthenticated(why) => format!("cannot be used: {why}"),
            Disconnected::Offline => {
                format!("is offline; to bring it back, run: raid5-admin online {id}")
            }
            Disconnected::Blank => {
                format!("is blank; if its disk was replaced, run: raid5-admin repair {id}")
            }
            Disconnected::Foreign => format!(
                "holds data that is not this server's; start it on the right directory, or on an \
                 empty one and run: raid5-admin repair {id}"
            ),
            Disconnected::Taken => "serves another mount".to_owned(),
        }
    }
}
