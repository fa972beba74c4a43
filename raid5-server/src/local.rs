//! Block servers inside the mount's own process, addressed by their directories.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use raid5_core::protocol::{CallError, Connection, Dialer, Reply, Request};

use crate::{Client, Directory, Store, StoreError};

/// A directory's store once it has opened, behind a lock of its own: a hung disk stalls no other.
type Slot = Arc<tokio::sync::Mutex<Option<Arc<Store>>>>;

#[derive(Clone, Default)]
pub struct LocalDialer {
    stores: Arc<Mutex<BTreeMap<String, Slot>>>,
    is_read_only: bool,
}

struct LocalConnection(Arc<Client>);

impl LocalDialer {
    /// For a salvage: it creates, locks and writes nothing.
    pub fn read_only() -> LocalDialer {
        LocalDialer { is_read_only: true, ..LocalDialer::default() }
    }

    /// Opens and locks `directory`, unless that is done already.
    pub async fn open(&self, directory: &str) -> Result<Arc<Store>, StoreError> {
        let slot = self.stores.lock().entry(directory.to_owned()).or_default().clone();
        let mut slot = slot.lock_owned().await;
        if let Some(store) = &*slot {
            return Ok(store.clone());
        }
        let path = Path::new(directory);
        let disk =
            if self.is_read_only { Directory::read_only(path) } else { Directory::new(path, None) };
        let open = move || Ok(slot.insert(Store::open(Arc::new(disk))?).clone());
        tokio::task::spawn_blocking(open).await.map_err(std::io::Error::other)?
    }
}

impl Dialer for LocalDialer {
    fn dial<'a>(
        &'a self,
        address: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, CallError>> {
        Box::pin(async move {
            if !self.understands(address) {
                return Err(CallError::broken("a local server's address is an absolute path"));
            }
            let store = self.open(address).await.map_err(CallError::broken)?;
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
