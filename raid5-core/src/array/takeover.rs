//! Takes a volume: finds its newest root, gathers promises of a new epoch, and recovers.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, SelectAll, StreamExt};
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};
use rustc_hash::FxBuildHasher;
use tokio::time::{Instant, sleep, timeout};

use super::link::{Absence, Link};
use super::root::{Member, Role};
use super::state::State;
use super::survey::{Answers, OpenError, Survey};
use super::{Array, ArrayError, Contact, ServerId, Settings, derive, session};
use crate::block::Epoch;
use crate::protocol::{CallError, Claimant, Greeting, Promise};
use crate::safety::Rule;

const PROBE_EVERY: Duration = Duration::from_millis(200);
/// How long the rest may take once enough servers answer.
const GRACE: Duration = Duration::from_secs(3);
/// The same, for servers that are known to be out.
const SHORT_GRACE: Duration = Duration::from_millis(200);
/// Longer than a lease, and than the last commit of a mount that is ending.
const LEASE_WAIT: Duration = Duration::from_secs(8);
const PROMISE_WAIT: Duration = Duration::from_secs(5);
const CACHED_MAPS: usize = 512;

/// How a mount waits for a volume that another may hold.
#[derive(Clone, Copy)]
pub struct Vigil<'a> {
    /// Told again and again where the mount that holds it listens.
    pub led: &'a (dyn Fn(&Contact) + Sync),
    /// How long it must have been free, so that one mount goes before the others.
    pub hold_off: Duration,
    /// Applications are waiting, so servers that are missing are not waited for.
    pub is_urgent: bool,
}

type Probe<'a> = BoxStream<'a, (String, Result<Greeting, CallError>)>;

/// Asks one address what it holds, again and again.
fn probe(settings: &Settings, address: String) -> Probe<'_> {
    let ask = move |(address, pause): (String, Duration)| async move {
        sleep(pause).await;
        let answer =
            session::hello(&*settings.dialer, &address).await.map(|(_, greeting)| greeting);
        Some(((address.clone(), answer), (address, PROBE_EVERY)))
    };
    stream::unfold((address, Duration::ZERO), ask).boxed()
}

/// Waits until enough servers can promise, and a little longer for the rest.
async fn survey(
    settings: &Settings,
    vigil: Vigil<'_>,
    deadline: Instant,
) -> Result<Survey, OpenError> {
    let mut answers: Answers =
        settings.addresses.iter().map(|address| (address.clone(), None)).collect();
    let mut probes: SelectAll<_> =
        answers.keys().map(|address| probe(settings, address.clone())).collect();
    let (start, mut first_found, mut first_enough) = (Instant::now(), None, None);
    loop {
        if let Ok(Some((address, answer))) = timeout(PROBE_EVERY / 4, probes.next()).await {
            answers.insert(address, Some(answer));
        }
        let all_asked = answers.values().all(Option::is_some);
        let found = Survey::new(&answers);
        if let Ok(Survey { root, present, .. }) = &found {
            // A member may have been repaired to an address that the caller has not heard of.
            let waited = first_found.get_or_insert_with(Instant::now).elapsed() >= SHORT_GRACE;
            for id in root.ids().filter(|id| !present.contains(id) && waited) {
                let address = &root.members[id.index()].address;
                if settings.dialer.understands(address) && !answers.contains_key(address) {
                    answers.insert(address.clone(), None);
                    probes.push(probe(settings, address.clone()));
                }
            }
        }
        let now = Instant::now();
        // The operator's word is taken only after the missing have had time to answer.
        let assume_lost =
            if now >= deadline.min(start + GRACE) { &settings.assume_lost[..] } else { &[] };
        let contact = found.as_ref().ok().and_then(|found| found.root.contact.clone());
        match found.and_then(|found| found.with_quorum(&answers, assume_lost)) {
            Ok(found) => {
                let grace =
                    if found.is_complete() || vigil.is_urgent { SHORT_GRACE } else { GRACE };
                let waited = now - *first_enough.get_or_insert(now);
                let all_present = found.root.ids().all(|id| found.present.contains(&id));
                // Added up, or the grace would bring the first mount's turn close to the second's.
                if waited >= vigil.hold_off + if all_present { Duration::ZERO } else { grace } {
                    return Ok(found);
                }
            }
            Err(error) => {
                first_enough = None;
                if let (OpenError::InUse, Some(contact)) = (&error, contact) {
                    (vigil.led)(&contact);
                }
                let hopeless = match error {
                    OpenError::NoVolume
                    | OpenError::NoSuchServer(_)
                    | OpenError::Distrusted(..) => true,
                    OpenError::Format(_) => all_asked,
                    OpenError::InUse => now - start >= LEASE_WAIT,
                    _ => now >= deadline,
                };
                if hopeless {
                    return Err(error);
                }
            }
        }
    }
}

impl State {
    /// Whether a rival holds a server without which too few can promise. Two mounts that split the
    /// servers between them would otherwise each wait for the other.
    fn is_outbid(&self) -> bool {
        let absence = |id| self.link(id).session.as_ref().err();
        let may_promise =
            |id| matches!(absence(id), None | Some(Absence::Dialing | Absence::Promised(_)));
        self.root.ids().any(|id| absence(id) == Some(&Absence::Taken))
            && !self.root.is_taken_by(may_promise)
    }
}

/// Stops an array that was never handed over.
pub struct StopGuard(Option<Arc<Array>>);

impl StopGuard {
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for StopGuard {
    fn drop(&mut self) {
        self.0.iter().for_each(|array| array.stop());
    }
}

impl Array {
    pub fn stop_unless_kept(self: &Arc<Self>) -> StopGuard {
        StopGuard(Some(self.clone()))
    }

    /// Takes the volume that the servers hold. It is the caller's until [`Array::stop`].
    pub async fn open(settings: Settings) -> Result<Arc<Array>, OpenError> {
        let vigil = Vigil { led: &|_| {}, hold_off: Duration::ZERO, is_urgent: false };
        Array::open_when_free(settings, vigil).await
    }

    pub async fn open_when_free(
        settings: Settings,
        vigil: Vigil<'_>,
    ) -> Result<Arc<Array>, OpenError> {
        let deadline = Instant::now() + settings.io_timeout;
        let mut attempt = 0;
        loop {
            attempt += 1;
            let array = Array::new(&settings, survey(&settings, vigil, deadline).await?, attempt);
            let unopened = array.stop_unless_kept();
            match array.take_over().await {
                Ok(()) => {
                    unopened.keep();
                    return Ok(array);
                }
                // A rival or a newer root turned up, or servers went away again.
                Err(ArrayError::Deposed | ArrayError::TimedOut) if Instant::now() < deadline => {}
                Err(ArrayError::Deposed) => return Err(OpenError::InUse),
                Err(error) => return Err(error.into()),
            }
            drop(unopened);
            // Rivals that gave up together must not try again together.
            sleep(PROBE_EVERY.mul_f64(f64::from(derive(!settings.seed, attempt) as u8) / 256.0))
                .await;
        }
    }

    fn new(
        settings: &Settings,
        Survey { mut root, present, epoch }: Survey,
        attempt: u128,
    ) -> Arc<Array> {
        root.contact = None;
        let claimant = Claimant(derive(settings.seed, attempt) as u64);
        let promise = Promise { epoch: Epoch(epoch.0.saturating_add(1)), claimant };
        let link = |(id, member): (_, &Member)| {
            Link::new(match present.contains(&id) {
                _ if member.offline => Absence::Offline,
                true => Absence::Dialing,
                false => Absence::Missing,
            })
        };
        let links = (0..).map(ServerId).zip(&root.members).map(link).collect();
        let lifecycle = DefaultLifecycle::default();
        Arc::new(Array {
            sealer: root.sealer,
            settings: settings.clone(),
            state: Mutex::new(State::new(root, promise, links)),
            changed: Default::default(),
            demand: Default::default(),
            writer: Default::default(),
            publisher: Default::default(),
            orders: Default::default(),
            maps: Cache::with(
                CACHED_MAPS,
                CACHED_MAPS as u64,
                UnitWeighter,
                FxBuildHasher,
                lifecycle,
            ),
            stop: Default::default(),
        })
    }

    async fn take_over(self: &Arc<Self>) -> Result<(), ArrayError> {
        // Holds rebuilds off until the table is loaded and staging is recovered.
        let _only_writer = self.writer.lock().await;
        let connect = |id| drop(self.spawn(self.clone().run_link(id)));
        let ids = self.state.lock().root.ids();
        ids.for_each(connect);
        let decided = self.wait_until(|state| match state.confirmed {
            true => Some(Ok(())),
            false => state.is_outbid().then_some(Err(ArrayError::Deposed)),
        });
        timeout(PROMISE_WAIT, decided).await.map_err(|_| ArrayError::TimedOut)???;

        // Otherwise a newer root on an absent server could return, over reused blocks.
        if Rule::CommitFoundRoot.holds() {
            self.patiently(self.publish_members()).await??;
        }
        self.patiently(self.load_table()).await??;
        self.patiently(self.recover_staging()).await??;
        self.update(|state| state.open = true);
        // The survey does not wait for these. An uncommitted root on one would have passed for a rival's.
        let idle = self.state.lock().root.in_roles(&[Role::Joining, Role::Spare]);
        idle.for_each(connect);
        self.spawn(self.clone().reshape_for_ever());
        self.spawn(self.clone().heal_onto_spares());
        Ok(())
    }

    /// Stops, after a last root that ends the journal, all of which must have been committed.
    /// That root also records who holds the last commit, so that a rollback of a server shows.
    pub async fn close(&self) {
        let _ = timeout(GRACE, self.end_journal()).await;
        self.stop();
    }
}
