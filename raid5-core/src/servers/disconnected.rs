//! Why a server is not connected, and what its operator can do about that.

use crate::block::Epoch;
use crate::format::ServerId;
use crate::protocol::wire::Distrust;

/// Why a server is not connected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Absence {
    Dialing,
    /// It was not found when the volume was taken, and has not been tried since.
    Missing,
    Unreachable(String),
    /// It answers, but the two ends do not share a key.
    Distrusted(Distrust),
    Offline,
    Blank,
    Foreign,
    /// It serves another mount.
    Taken,
    /// It has promised a newer epoch to a mount that is gone.
    Promised(Epoch),
}

impl Absence {
    pub fn explain(&self, id: ServerId) -> String {
        match self {
            Absence::Dialing | Absence::Promised(_) => "is being connected".to_owned(),
            Absence::Missing => Absence::Unreachable("no answer".to_owned()).explain(id),
            Absence::Unreachable(cause) => format!(
                "is unreachable: {cause}; start it, or replace it with: raid5-admin repair {id} --to ADDRESS"
            ),
            Absence::Distrusted(why) => format!("cannot be used: {why}"),
            Absence::Offline => {
                format!("is offline; to bring it back, run: raid5-admin online {id}")
            }
            Absence::Blank => {
                format!("is blank; if its disk was replaced, run: raid5-admin repair {id}")
            }
            Absence::Foreign => format!(
                "holds data that is not this server's; start it on the right directory, or on an \
                 empty one and run: raid5-admin repair {id}"
            ),
            Absence::Taken => "serves another mount".to_owned(),
        }
    }
}
