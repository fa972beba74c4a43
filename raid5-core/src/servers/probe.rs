//! Asks the servers what they hold, until enough of them could promise a new epoch.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream, SelectAll};
use tokio::time::{Instant, sleep, timeout};

use super::survey::{Answers, Survey, SurveyError};
use super::{ArraySettings, session};
use crate::format::Contact;
use crate::protocol::{CallError, Greeting};

pub const PROBE_EVERY: Duration = Duration::from_millis(200);

/// How long the rest may take once enough servers answer.
const GRACE: Duration = Duration::from_secs(3);

/// The same, for servers that are known to be out.
const SHORT_GRACE: Duration = Duration::from_millis(200);

/// Longer than a lease, and than the last commit of a mount that is ending.
const LEASE_WAIT: Duration = Duration::from_secs(8);

/// How a mount waits for a volume that another may hold.
#[derive(Clone, Copy)]
pub struct OpenOptions<'a> {
    /// Told again and again where the mount that holds it listens.
    pub on_leader: &'a (dyn Fn(&Contact) + Sync),
    /// How long it must have been free, so that one mount goes before the others.
    pub hold_off: Duration,
    /// Applications are waiting, so servers that are missing are not waited for.
    pub is_urgent: bool,
}

type Probe<'a> = BoxStream<'a, (String, Result<Greeting, CallError>)>;

/// Asks one address what it holds, again and again.
fn probe(settings: &ArraySettings, address: String) -> Probe<'_> {
    let ask = move |(address, pause): (String, Duration)| async move {
        sleep(pause).await;
        let answer =
            session::hello(&*settings.dialer, &address).await.map(|(_, greeting)| greeting);
        Some(((address.clone(), answer), (address, PROBE_EVERY)))
    };
    stream::unfold((address, Duration::ZERO), ask).boxed()
}

/// Waits until enough servers can promise, and a little longer for the rest.
pub async fn await_quorum(
    settings: &ArraySettings,
    options: OpenOptions<'_>,
    deadline: Instant,
) -> Result<Survey, SurveyError> {
    let mut answers: Answers =
        settings.addresses.iter().map(|address| (address.clone(), None)).collect();
    let mut probes: SelectAll<_> =
        answers.keys().map(|address| probe(settings, address.clone())).collect();
    let mut asked = BTreeSet::from_iter(answers.keys().cloned());
    let (start, mut first_found, mut first_enough) = (Instant::now(), None, None);
    loop {
        if let Ok(Some((address, answer))) = timeout(PROBE_EVERY / 4, probes.next()).await {
            let disks = session::disks_behind(&address, &answer);
            if disks.is_empty() {
                answers.insert(address, Some(answer));
            } else {
                answers.remove(&address);
            }
            for disk in disks {
                if asked.insert(disk.clone()) {
                    answers.insert(disk.clone(), None);
                    probes.push(probe(settings, disk));
                }
            }
        }
        let all_asked = answers.values().all(Option::is_some);
        let found = Survey::new(&answers);
        if let Ok(Survey { root, present, .. }) = &found {
            // A member may have been repaired to an address that the caller has not heard of.
            let waited = first_found.get_or_insert_with(Instant::now).elapsed() >= SHORT_GRACE;
            for id in root.config.voters().filter(|id| !present.contains(id) && waited) {
                let address = &root.config.members[id.index()].address;
                if settings.dialer.understands(address) && asked.insert(address.clone()) {
                    answers.insert(address.clone(), None);
                    probes.push(probe(settings, address.clone()));
                }
            }
        }
        let now = Instant::now();
        // The operator's word is taken only after the missing have had time to answer.
        let assume_lost =
            if now >= deadline.min(start + GRACE) { &settings.assume_lost[..] } else { &[] };
        let contact = found.as_ref().ok().and_then(|found| found.root.config.contact.clone());
        let key_fits = found.as_ref().map_or(Ok(()), |found| found.check_key(settings));
        let found = found.and_then(|found| found.with_quorum(&answers, assume_lost));
        // Too few servers may show a root from before the passphrase was changed.
        if matches!(found, Ok(_) | Err(SurveyError::InUse)) {
            key_fits?;
        }
        match found {
            Ok(found) => {
                let grace =
                    if found.is_complete() || options.is_urgent { SHORT_GRACE } else { GRACE };
                let waited = now - *first_enough.get_or_insert(now);
                let all_present = found.root.config.voters().all(|id| found.present.contains(&id));
                // Added up, or the grace would bring the first mount's turn close to the second's.
                if waited >= options.hold_off + if all_present { Duration::ZERO } else { grace } {
                    return Ok(found);
                }
            }
            Err(error) => {
                first_enough = None;
                if let (SurveyError::InUse, Some(contact)) = (&error, contact) {
                    (options.on_leader)(&contact);
                }
                let hopeless = match error {
                    SurveyError::NoVolume
                    | SurveyError::NoSuchServer(_)
                    | SurveyError::Unauthenticated(..) => true,
                    SurveyError::Format(_) => all_asked,
                    SurveyError::InUse => now - start >= LEASE_WAIT,
                    _ => now >= deadline,
                };
                if hopeless {
                    return Err(error);
                }
            }
        }
    }
}
