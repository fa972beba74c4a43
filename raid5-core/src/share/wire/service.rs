//! The tarpc service by which a mount reaches its leader.

use super::messages::{LeaderRefusal, LeaderReply, LeaderRequest};
use crate::protocol::wire::Protocol;

pub const MOUNT_PROTOCOL: Protocol = Protocol { magic: *b"raid5mnt", version: 1 };

#[tarpc::service]
pub trait MountService {
    async fn ask(request: LeaderRequest) -> Result<LeaderReply, LeaderRefusal>;
}
