//! Why a command failed: a line for the operator, and a code for scripts.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::array::ArrayError;
use crate::fs::backup::BackupError;
use crate::fs::{DropError, FsError};
use crate::maintenance::AdminError;
use crate::servers::CreateError;

/// On the wire it is one string, `MESSAGE [CODE]`, so a program that knows no codes still shows
/// it. A string without a code has [`Failure::FAILED`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Failure {
    /// Scripts act on these, so none is ever renamed. `docs/commands.md` lists them.
    pub code: String,
    /// One line, with the cause and the remedy.
    pub message: String,
}

impl Failure {
    pub const BUSY: &str = "busy";
    pub const DAMAGED: &str = "damaged";
    pub const DEPOSED: &str = "deposed";
    pub const EXISTS: &str = "exists";
    pub const FAILED: &str = "failed";
    pub const HALTED: &str = "halted";
    pub const INTERRUPTED: &str = "interrupted";
    pub const INVALID: &str = "invalid";
    pub const LOST: &str = "lost";
    pub const NO_LEADER: &str = "no_leader";
    pub const NO_SPACE: &str = "no_space";
    pub const NOT_BLANK: &str = "not_blank";
    pub const NOT_FOUND: &str = "not_found";
    pub const NOT_MOUNTED: &str = "not_mounted";
    pub const OUT_OF_REACH: &str = "out_of_reach";
    pub const PERMISSION_DENIED: &str = "permission_denied";
    pub const READ_ONLY: &str = "read_only";
    pub const REFUSED: &str = "refused";
    pub const SERVER_UNAVAILABLE: &str = "server_unavailable";
    pub const STALLED: &str = "stalled";
    pub const TIMED_OUT: &str = "timed_out";
    pub const TOO_OLD: &str = "too_old";
    pub const UNCONFIRMED: &str = "unconfirmed";
    pub const USAGE: &str = "usage";

    pub fn new(code: &str, message: impl Into<String>) -> Failure {
        Failure { code: code.to_owned(), message: message.into() }
    }

    /// For a command that `mount` does not know.
    pub fn too_old(mount: &str) -> Failure {
        let remedy = "install this version of raid5 there, and mount again";
        Failure::new(
            Failure::TOO_OLD,
            format!("{mount} runs an older raid5, which lacks this command; {remedy}"),
        )
    }

    pub fn not_encrypted() -> Failure {
        let why = "the volume is not encrypted; to get one that is, make it with `raid5-admin init --encrypt`, and replicate this one to it";
        Failure::new(Failure::REFUSED, why)
    }

    /// The same failure in other words.
    pub fn saying(self, message: impl Into<String>) -> Failure {
        Failure { message: message.into(), ..self }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for String {
    fn from(Failure { code, message }: Failure) -> String {
        // A message may end in a name that looks like a code.
        let is_plain = code == Failure::FAILED && split_code(&message).is_none();
        if is_plain { message } else { format!("{message} [{code}]") }
    }
}

impl From<String> for Failure {
    fn from(text: String) -> Failure {
        let (message, code) = split_code(&text).unwrap_or((&text, Failure::FAILED));
        Failure::new(code, message)
    }
}

fn split_code(text: &str) -> Option<(&str, &str)> {
    let (message, code) = text.strip_suffix(']')?.rsplit_once(" [")?;
    let is_word = !code.is_empty() && code.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_'));
    is_word.then_some((message, code))
}

impl From<ArrayError> for Failure {
    fn from(error: ArrayError) -> Failure {
        let code = match error {
            ArrayError::Lost(..) => Failure::LOST,
            ArrayError::Damaged(_) => Failure::DAMAGED,
            ArrayError::Deposed => Failure::DEPOSED,
            ArrayError::Full => Failure::NO_SPACE,
            ArrayError::TimedOut => Failure::TIMED_OUT,
            ArrayError::Halted(_) => Failure::HALTED,
            ArrayError::OutOfReach(_) => Failure::OUT_OF_REACH,
            ArrayError::LacksServers => Failure::SERVER_UNAVAILABLE,
            ArrayError::Salvage => Failure::READ_ONLY,
        };
        Failure::new(code, error.to_string())
    }
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Failure {
        use FsError::*;
        let code = match error {
            Array(error) => return error.into(),
            NotFound | NoAttribute => Failure::NOT_FOUND,
            Exists => Failure::EXISTS,
            NotDirectory | IsDirectory | NotEmpty | NameTooLong | Invalid | FileTooLarge
            | AttributeName | AttributeTooLarge | Unsupported | PastEnd => Failure::INVALID,
            NoSpace | OverQuota => Failure::NO_SPACE,
            OtherProject | TooManyLinks | TooManyLocks | Deadlock => Failure::REFUSED,
            NotPermitted | Denied => Failure::PERMISSION_DENIED,
            ReadOnly => Failure::READ_ONLY,
            Busy => Failure::BUSY,
            Stale | InDoubt | Interrupted => Failure::INTERRUPTED,
            StateLost => Failure::LOST,
            NoLeader => Failure::NO_LEADER,
            Damaged => Failure::DAMAGED,
            WrongReply => Failure::FAILED,
        };
        Failure::new(code, error.to_string())
    }
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Failure {
        use AdminError::*;
        let code = match error {
            Array(error) => return error.into(),
            NoSuchServer(..) | NoSuchBlock(_) => Failure::NOT_FOUND,
            Needed(_) | TooFewUp(_) | BeyondRepair | Refused(_) => Failure::REFUSED,
            Unusable(..) | Absent(_) => Failure::SERVER_UNAVAILABLE,
            NotBlank(_) => Failure::NOT_BLANK,
            TooSmall(..) => Failure::NO_SPACE,
            Stalled(_) => Failure::STALLED,
        };
        Failure::new(code, error.to_string())
    }
}

impl From<DropError> for Failure {
    fn from(error: DropError) -> Failure {
        let code = match error {
            DropError::Fs(error) => return error.into(),
            DropError::Awaited(_) | DropError::Slow(_) => Failure::OUT_OF_REACH,
            DropError::Changed => Failure::INTERRUPTED,
        };
        Failure::new(code, error.to_string())
    }
}

impl From<BackupError> for Failure {
    fn from(error: BackupError) -> Failure {
        use BackupError::*;
        let code = match error {
            Fs(error) => return error.into(),
            NotAStream => Failure::INVALID,
            Version(_) => Failure::TOO_OLD,
            Damaged(_) | CutShort(_) | Unsound(_) => Failure::DAMAGED,
            NoBase(_) | NoSnapshot(_) => Failure::NOT_FOUND,
            Known(_) => Failure::EXISTS,
            NotBegun | Withdrawn => Failure::INTERRUPTED,
            Own | InUse | OtherSource | LacksFeature | NotReplica | TooManyHolds => {
                Failure::REFUSED
            }
        };
        Failure::new(code, error.to_string())
    }
}

impl From<CreateError> for Failure {
    fn from(error: CreateError) -> Failure {
        let code = match error {
            CreateError::Geometry(_)
            | CreateError::Twice(_)
            | CreateError::OneMachine
            | CreateError::OldServer => Failure::INVALID,
            CreateError::Unusable(..) => Failure::SERVER_UNAVAILABLE,
            CreateError::NotBlank(_) => Failure::NOT_BLANK,
        };
        Failure::new(code, error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_and_message_survive_the_wire_whatever_the_message_ends_in() {
        for code in [Failure::FAILED, Failure::LOST, "of_a_later_release"] {
            for message in ["why", "", "no file a [lost]", "a [", "[::1]", "a [B]", "a []"] {
                let failure = Failure::new(code, message);
                assert_eq!(Failure::from(String::from(failure.clone())), failure);
            }
        }
    }

    #[test]
    fn string_of_a_program_without_codes_is_all_message() {
        assert_eq!(Failure::from("why".to_owned()), Failure::new("failed", "why"));
    }
}
