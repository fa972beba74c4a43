//! Block servers inside the mount's own process, addressed by their directories.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use raid5_core::protocol::{CallError, Connection, Dialer, Reply, Request};

use crate::{Client, Directory, Store, StoreError};

/// A directory's store once it has opened, behind a lock of its own: a hung disk stalls no other.
type Slot = Arc<Mutex<Option<Arc<Store>>>>;

#[derive(Clone, Default)]
pub struct LocalDialer {
    stores: Arc<Mutex<BTreeMap<String, Slot>>>,
}

struct LocalConnection(Arc<Client>);

impl LocalDialer {
    /// Opens and locks `directory`, unless that is done already.
    pub fn open(&self, directory: &str) -> Result<Arc<Store>, StoreError> {
        let slot = self.stores.lock().entry(directory.to_owned()).or_default().clone();
        let mut slot = slot.lock();
        match &*slot {
            Some(store) => Ok(store.clone()),
            None => Ok(slot
                .insert(Store::open(Arc::new(Directory::new(Path::new(directory), None)))?)
                .clone()),
        }
    }
}

impl Dialer for LocalDialer {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        let (dialer, directory) = (self.clone(), address.to_owned());
        Box::pin(async move {
            if !self.understands(address) {
                return Err(CallError::broken("a local server's address is an absolute path"));
            }
            let opened = tokio::task::spawn_blocking(move || dialer.open(&directory)).await;
            let store = opened.map_err(CallError::broken)?.map_err(CallError::broken)?;
            Ok(Arc::new(LocalConnection(Arc::new(store.client()))) as _)
        })
    }

    fn understands(&self, address: &str) -> bool {
        address.starts_with('/')
    }
}

impl Connection for LocalConnection {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, CallError>> {
        Box::pin(async move { Ok(self.0.clone().call(request).await?) })
    }
}
