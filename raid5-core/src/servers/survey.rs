//! Decides, from what the servers say, which root a new mount starts from. No I/O.

use std::collections::BTreeMap;

use super::ArraySettings;
use crate::block::{Epoch, Stamp, VolumeId};
use crate::encryption::{KeySlot, Sealed, VolumeKey};
use crate::format::{Root, RootError, ServerId};
use crate::protocol::wire::AuthError;
use crate::protocol::{CallError, Greeting};

/// The latest answer from each address. `None` before the first.
pub type Answers = BTreeMap<String, Option<Result<Greeting, CallError>>>;

/// Why the servers that answer do not let a mount take the volume.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SurveyError {
    #[error("the servers hold no volume; create one with: raid5-admin init --servers ...")]
    NoVolume,
    #[error("the servers belong to different volumes; list those of one")]
    SeveralVolumes,
    #[error("the volume is in use by another mount, which takes no followers; unmount that first")]
    InUse,
    #[error(
        "no server with the volume answers: {0}; start the servers, or correct their addresses"
    )]
    NoAnswer(String),
    #[error("cannot use server {0:?}, or any other: {1}")]
    Unauthenticated(String, AuthError),
    #[error("{usable} usable servers are too few, as it takes {needed}: {causes}; {remedy}")]
    TooFew { usable: usize, needed: usize, causes: String, remedy: String },
    #[error("--assume-lost names server {0}, and the volume has no such server")]
    NoSuchServer(ServerId),
    #[error(transparent)]
    Format(RootError),
    #[error("the volume is encrypted; name its key with --volume-key-file")]
    Locked(Box<KeySlot>),
    #[error(
        "the servers no longer hold the volume that this key belongs to, or its root has been altered"
    )]
    OtherKey,
    #[error(
        "the volume on these servers is not encrypted, and one that is was expected; if it is the right one, do without --volume-key-file, and name a --config that has no `volume_key_file` and no `encrypted`"
    )]
    NotEncrypted,
}

pub struct Survey {
    /// The newest root, with each member at the address where it was found.
    pub root: Root,
    /// The members that were found.
    pub present: Vec<ServerId>,
    /// The newest epoch that any of them has promised.
    pub epoch: Epoch,
    /// The members that a takeover does without, though they are not given up.
    pub excused: Vec<ServerId>,
}

fn greetings(answers: &Answers) -> impl Iterator<Item = (&String, &Greeting)> + Clone {
    answers.iter().filter_map(|(address, answer)| Some((address, answer.as_ref()?.as_ref().ok()?)))
}

fn trouble(answer: Option<&Option<Result<Greeting, CallError>>>) -> String {
    match answer {
        Some(Some(Ok(greeting))) if greeting.blank => "is blank".to_owned(),
        Some(Some(Ok(_))) => "holds other data".to_owned(),
        Some(Some(Err(CallError::Unauthenticated(why)))) => format!("cannot be used ({why})"),
        Some(Some(Err(error))) => format!("is unreachable ({error})"),
        _ => "does not answer".to_owned(),
    }
}

impl Survey {
    /// Finds the newest root of the volume that most servers belong to, and its members.
    pub fn new(answers: &Answers) -> Result<Survey, SurveyError> {
        let mut volumes = BTreeMap::<VolumeId, Vec<&Greeting>>::new();
        for (_, greeting) in greetings(answers).filter(|(_, greeting)| greeting.root.is_some()) {
            if let Some(identity) = greeting.identity {
                volumes.entry(identity.checksummer.volume).or_default().push(greeting);
            }
        }
        let Some(servers) = volumes.values().max_by_key(|servers| servers.len()) else {
            return Err(Self::nothing_found(answers));
        };
        if volumes.values().filter(|others| others.len() == servers.len()).count() > 1 {
            return Err(SurveyError::SeveralVolumes);
        }
        let newest = servers
            .iter()
            .filter_map(|greeting| greeting.root.as_ref())
            .max_by_key(|root| root.stamp);
        let mut root =
            Root::decode(newest.expect("only servers with roots")).map_err(SurveyError::Format)?;

        let (mut present, mut epoch) = (Vec::new(), root.stamp.epoch);
        for id in root.config.listed() {
            let member = &mut root.config.members[id.index()];
            let is_member = |(_, greeting): &(&String, &Greeting)| {
                greeting.identity.is_some_and(|identity| {
                    identity.checksummer == root.config.checksummer
                        && Some(identity.server) == member.uid
                })
            };
            // Of two copies of one directory, the one that has gone on is the member.
            let copies = greetings(answers).filter(is_member);
            let found = copies
                .max_by_key(|(address, greeting)| (held(greeting), **address == member.address));
            if let Some((address, greeting)) = found {
                member.address.clone_from(address);
                epoch = epoch.max(greeting.promise.epoch);
                present.push(id);
            }
        }
        Ok(Survey { root, present, epoch, excused: Vec::new() })
    }

    fn nothing_found(answers: &Answers) -> SurveyError {
        if greetings(answers).count() == answers.len() {
            return SurveyError::NoVolume;
        }
        let refusals = answers.iter().map(|(address, answer)| match answer {
            Some(Err(CallError::Unauthenticated(why))) => Some((address, why)),
            _ => None,
        });
        if let Some([(address, why), ..]) = refusals.collect::<Option<Vec<_>>>().as_deref() {
            return SurveyError::Unauthenticated((*address).clone(), (*why).clone());
        }
        let causes = answers.iter().map(|(address, answer)| {
            format!("{} {}", address.escape_debug(), trouble(Some(answer)))
        });
        SurveyError::NoAnswer(causes.collect::<Vec<_>>().join(", "))
    }

    /// Fails unless the key of `settings` is exactly the one that the root calls for, if it calls for any.
    pub fn check_key(&self, settings: &ArraySettings) -> Result<(), SurveyError> {
        let trees = &self.root.contents.trees;
        let opens =
            |key: &VolumeKey| trees.is_empty() || key.open(Sealed::Superblock, trees).is_some();
        match (&self.root.config.key_slot, &settings.key) {
            (None, None) if settings.requires_encryption => Err(SurveyError::NotEncrypted),
            (None, None) => Ok(()),
            (Some(slot), None) => Err(SurveyError::Locked(slot.clone())),
            (Some(slot), Some(key)) if slot.holds(key) && opens(key) => Ok(()),
            (_, Some(_)) => Err(SurveyError::OtherKey),
        }
    }

    /// Whether every member that is missing is already known to be out.
    pub fn is_complete(&self) -> bool {
        self.root.config.ids().all(|id| {
            let member = self.root.config.member(id);
            self.present.contains(&id)
                || member.is_marked()
                || member.offline
                || member.uid.is_none()
        })
    }

    /// Succeeds if enough members can promise. Members in `assume_lost` are given up for good,
    /// but only if that is what it takes.
    pub fn with_quorum(
        mut self,
        answers: &Answers,
        assume_lost: &[ServerId],
    ) -> Result<Survey, SurveyError> {
        if let Some(unknown) =
            assume_lost.iter().find(|id| id.index() >= self.root.config.members.len())
        {
            return Err(SurveyError::NoSuchServer(*unknown));
        }
        let (mut voters, mut leased, mut causes) = (Vec::new(), Vec::new(), Vec::new());
        for id in self.root.config.voters() {
            let member = self.root.config.member(id);
            let answer = answers.get(&member.address);
            let cause = match answer {
                Some(Some(Ok(greeting))) if self.present.contains(&id) => {
                    if member.voter && held(greeting) >= member.holds {
                        leased.extend(greeting.leased.then_some(id));
                        voters.push(id);
                        continue;
                    }
                    "is not in the state it was left in".to_owned()
                }
                Some(Some(Ok(Greeting { identity: Some(identity), blank: false, .. })))
                    if identity.checksummer == self.root.config.checksummer =>
                {
                    "has another disk of this volume, such as one that was replaced".to_owned()
                }
                answer => trouble(answer),
            };
            causes.push(format!("server {id} ({}) {cause}", member.address.escape_debug()));
        }
        let votes = |id| voters.contains(&id);
        if !self.root.config.is_taken_by(votes) {
            self.do_without(&voters, assume_lost);
        }
        let config = &self.root.config;
        if !config.is_taken_by(votes) && self.excused.is_empty() {
            let (usable, needed) = (voters.len(), self.promises_needed(&voters));
            let (causes, remedy) = (causes.join(", "), self.remedy(&voters));
            return Err(SurveyError::TooFew { usable, needed, causes, remedy });
        }
        if !leased.is_empty() && !config.is_taken_by(|id| votes(id) && !leased.contains(&id)) {
            return Err(SurveyError::InUse);
        }
        // A server that is out for maintenance is called back if the volume cannot start without it.
        if !self.root.config.is_taken_by(|id| votes(id) && !self.root.config.member(id).offline) {
            voters.iter().for_each(|id| self.root.config.members[id.index()].offline = false);
        }
        Ok(self)
    }

    /// Up to `m` absent members are given up, so that the rest are a majority. Others are only excused, as
    /// what they hold may be needed. The rest must still meet every other mount's takeover.
    fn do_without(&mut self, voters: &[ServerId], assume_lost: &[ServerId]) {
        let (mut config, votes) = (self.root.config.clone(), |id| voters.contains(&id));
        let missing = Vec::from_iter(config.ids().filter(|id| !votes(*id)));
        // One that is not named may have commits that only the absent have made.
        if !missing.iter().all(|id| assume_lost.contains(id) || config.member(*id).uid.is_none()) {
            return;
        }
        for id in missing.iter().filter(|id| assume_lost.contains(id) && !self.present.contains(id))
        {
            config.members[id.index()].give_up();
        }
        if config.is_taken_by(votes) {
            self.root.config = config;
        } else if config.is_committed_by(votes) {
            self.excused = missing;
        }
    }

    /// How many it would take if the missing came back in order, to tell a user.
    fn promises_needed(&self, voters: &[ServerId]) -> usize {
        let (config, mut voters) = (&self.root.config, voters.to_vec());
        let mut missing = Vec::from_iter(config.voters().filter(|id| !voters.contains(id)));
        missing.sort_by_key(|id| config.member(*id).uid.is_none());
        for id in missing {
            if !config.is_taken_by(|id| voters.contains(&id)) {
                voters.push(id);
            }
        }
        voters.len()
    }

    fn remedy(&self, voters: &[ServerId]) -> String {
        let (config, votes) = (&self.root.config, |id| voters.contains(&id));
        let missing =
            Vec::from_iter(config.ids().filter(|id| !votes(*id)).map(|id| id.to_string()));
        let (start, missing) = ("start the missing ones, or", missing.join(","));
        if config.is_covered_by(votes) {
            format!("{start} if they are gone for good, add: --assume-lost {missing}")
        } else if config.is_committed_by(votes) {
            format!(
                "{start} copy off what is left with --salvage; to go on without what only they hold, add: --assume-lost {missing}"
            )
        } else {
            format!("{start} copy off what is left with --salvage")
        }
    }
}

/// The stamp of the newest root that a server shows.
pub fn held(greeting: &Greeting) -> Stamp {
    greeting.root.as_ref().map_or(Stamp::ZERO, |root| root.stamp)
}
