//! What all requests share, and how one is run.
//!
//! A FUSE thread never waits for a backend, so a stalled request holds up no other.

use std::future::Future;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Waker};
use std::time::Duration;

use fuser::{Generation, INodeNo, InitFlags, KernelConfig, Notifier, ReplyEmpty, ReplyEntry};
use mendfs_volume::{Attr, Ino, Result, Tx, Volume};
use tokio::runtime::Handle;

use crate::convert::{errno, file_attr};
use crate::handles::Handles;
use crate::parking::Parking;

/// Every change to a writer's volume passes through its kernel, so this only bounds how long a writer that was taken
/// over shows what it last knew.
const WRITER_TTL: Duration = Duration::from_secs(60);
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// With this many background requests unanswered, the kernel holds back read-ahead and unforced writeback.
const CONGESTION_REQUESTS: u16 = 128;
/// Inode numbers are never reused.
pub(crate) const GENERATION: Generation = Generation(0);

pub(crate) struct Adapter {
    pub volume: Volume,
    pub handles: Handles,
    pub parking: Parking,
    runtime: Handle,
    mounted_as_writer: bool,
    granted: OnceLock<InitFlags>,
    notifier: OnceLock<Notifier>,
}

impl Adapter {
    pub fn new(volume: Volume, runtime: Handle) -> Self {
        let options = volume.options();
        Self {
            handles: Handles::default(),
            parking: Parking::new(options.memory_bytes / 16, options.state_dir.clone()),
            runtime,
            mounted_as_writer: volume.is_writer(),
            granted: OnceLock::new(),
            notifier: OnceLock::new(),
            volume,
        }
    }

    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    /// Locks are left to the kernel by not asking for them. The writeback cache is not asked for: it would report a
    /// full or lost backend at close, where few programs look, and costs a small file two more round trips.
    pub fn negotiate(&self, config: &mut KernelConfig) {
        let mut wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        wanted.set(InitFlags::FUSE_AUTO_INVAL_DATA, !self.mounted_as_writer);
        let offered = wanted & config.capabilities();
        self.granted.get_or_init(|| {
            config.add_capabilities(offered).map_or(InitFlags::empty(), |()| offered)
        });
        // These refuse only values out of range.
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        let _ = config.set_congestion_threshold(CONGESTION_REQUESTS);
        // Reads and the writeback of mapped pages share this limit, so stalled writeback must not be able to reach it.
        let _ = config.set_max_background(u16::MAX);
    }

    pub fn granted(&self, capability: InitFlags) -> bool {
        self.granted.get().is_some_and(|granted| granted.contains(capability))
    }

    /// Whether nothing has changed the volume behind the kernel's back.
    pub fn kernel_saw_every_change(&self) -> bool {
        self.mounted_as_writer && self.volume.is_writer()
    }

    /// How long the kernel may cache names and attributes.
    pub fn ttl(&self) -> Duration {
        if self.volume.is_writer() { WRITER_TTL } else { self.volume.options().follow_interval }
    }

    /// Calls `f` inside the runtime's context, as the volume expects.
    pub fn enter<T>(&self, f: impl FnOnce() -> T) -> T {
        let _context = self.runtime.enter();
        f()
    }

    /// Runs a request on this thread as far as it gets without waiting, which for most is to the end.
    pub fn run<F>(self: &Arc<Self>, request: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut request = Box::pin(request(self.clone()));
        if self
            .enter(|| request.as_mut().poll(&mut Context::from_waker(Waker::noop())))
            .is_pending()
        {
            self.runtime.spawn(request);
        }
    }

    /// Makes one change and hands its result to `answer`.
    pub fn change<T: Send>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
        answer: impl FnOnce(&Self, Result<T>) + Send + 'static,
    ) {
        self.run(|this| async move {
            let result = this.volume.change(change).await;
            answer(&this, result);
        });
    }

    pub fn change_and_confirm(
        self: &Arc<Self>,
        reply: ReplyEmpty,
        change: impl FnOnce(&mut Tx) -> Result<()> + Send + 'static,
    ) {
        self.change(change, |_, result| confirm(reply, result));
    }

    /// Makes a change that gives the kernel a new reference to an inode, which is held until the kernel forgets it.
    pub fn change_entry(
        self: &Arc<Self>,
        reply: ReplyEntry,
        change: impl FnOnce(&mut Tx) -> Result<Attr> + Send + 'static,
    ) {
        self.change(
            |tx| change(tx).inspect(|attr| tx.hold(attr.ino)),
            |this, result| match result {
                Ok(attr) => reply.entry(&this.ttl(), &file_attr(&attr), GENERATION),
                Err(error) => reply.error(errno(error)),
            },
        );
    }

    pub fn sync(self: &Arc<Self>, reply: ReplyEmpty) {
        self.run(|this| async move { confirm(reply, this.volume.sync().await) });
    }

    pub fn expire_attributes(&self, ino: Ino) {
        self.invalidate(ino, -1, 0);
    }

    /// Has the kernel write back and drop its pages of a range. That waits for other requests, hence the thread.
    pub async fn expire_pages(self: &Arc<Self>, ino: Ino, range: Range<u64>) {
        if !range.is_empty() {
            let this = self.clone();
            let expire =
                move || this.invalidate(ino, range.start as i64, (range.end - range.start) as i64);
            // This fails only when the runtime is shutting down.
            let _ = self.runtime.spawn_blocking(expire).await;
        }
    }

    fn invalidate(&self, ino: Ino, offset: i64, len: i64) {
        if let Some(Err(error)) =
            self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino.0), offset, len))
        {
            tracing::debug!(%error, ino = ino.0, "the kernel refused to drop its cache");
        }
    }
}

pub(crate) fn confirm(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}
