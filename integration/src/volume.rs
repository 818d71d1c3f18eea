//! A volume in a scratch folder, driven through the binary.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Backend, Outcome, Running, Signal, mendfs, run, wait_until};

/// Whether the mount table names `dir`, be the mount alive or stale.
pub fn is_mounted(dir: &Path) -> bool {
    let wanted = dir.to_string_lossy().replace(' ', "\\040");
    let table = fs::read("/proc/self/mountinfo").unwrap();
    String::from_utf8_lossy(&table).lines().any(|line| line.split(' ').nth(4) == Some(&wanted))
}

/// Whether a FUSE server answers at `dir`. The kernel never answers `statfs` from a cache.
pub fn is_serving(dir: &Path) -> bool {
    const FUSE_SUPER_MAGIC: rustix::fs::FsWord = 0x6573_5546;
    rustix::fs::statfs(dir).is_ok_and(|fs| fs.f_type == FUSE_SUPER_MAGIC)
}

/// Describes a [`TestVolume`]. Backends are named `b0`, `b1` and so on.
pub struct Builder {
    data: usize,
    parity: usize,
    kind: String,
    count: usize,
    backends: Vec<Backend>,
    settings: Vec<String>,
}

impl Builder {
    /// `base` or `layered`.
    pub fn kind(mut self, kind: &str) -> Self {
        self.kind = kind.to_owned();
        self
    }

    /// The size of the pool, which is `data + parity` unless told.
    pub fn pool(mut self, count: usize) -> Self {
        self.count = count;
        self
    }

    /// The first backends. Scratch folders make up the rest of the pool.
    pub fn backends(mut self, backends: impl IntoIterator<Item = impl Into<Backend>>) -> Self {
        self.backends.extend(backends.into_iter().map(Into::into));
        self
    }

    /// A line for the top of the config, with a dotted key: `scrub.interval = "1s"`.
    pub fn setting(mut self, line: &str) -> Self {
        self.settings.push(line.to_owned());
        self
    }

    /// Writes the config and makes the folders, but runs nothing.
    pub fn configure(self) -> TestVolume {
        let Self { data, parity, kind, count, mut backends, settings } = self;
        let root = tempfile::Builder::new().prefix("mendfs-test-").tempdir().unwrap();
        // Tests that act as other users must be able to reach the mount.
        fs::set_permissions(root.path(), fs::Permissions::from_mode(0o755)).unwrap();
        for index in backends.len()..count {
            let folder = root.path().join(format!("b{index}"));
            fs::create_dir(&folder).unwrap();
            backends.push(Backend::Folder(folder));
        }
        let mut text = format!("state_dir = \"state\"\n{}\n", settings.join("\n"));
        text += &format!("\n[code]\ndata = {data}\nparity = {parity}\nkind = {kind:?}\n");
        for (index, backend) in backends.iter().enumerate() {
            text += &backend.table(&format!("b{index}"));
        }
        TestVolume::with_config(root, &text, backends)
    }

    /// Also runs `init`. The volume is not mounted yet.
    #[track_caller]
    pub fn init(self) -> TestVolume {
        let volume = self.configure();
        volume.run(&["init"]).success();
        volume
    }
}

/// One shard of a file, as `inspect` reports it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard {
    pub stripe: String,
    pub index: usize,
    pub is_data: bool,
    pub backend: String,
    pub key: String,
    pub bytes: u64,
}

/// A config, its backends, a state directory and a mount point. Dropping it unmounts.
pub struct TestVolume {
    process: Option<Running>,
    /// `backends[i]` is named `b{i}`. A test that changes the pool keeps this in step.
    pub backends: Vec<Backend>,
    root: TempDir,
}

impl TestVolume {
    pub fn builder(data: usize, parity: usize) -> Builder {
        let (backends, settings) = (Vec::new(), Vec::new());
        Builder { data, parity, kind: "base".into(), count: data + parity, backends, settings }
    }

    /// An initialised `base` volume on `data + parity` folders.
    #[track_caller]
    pub fn folders(data: usize, parity: usize) -> Self {
        Self::builder(data, parity).init()
    }

    /// Another host: a copy of the config, with its own state directory and mount point.
    /// Its `backends` is empty, since they stay with `self`.
    pub fn other_host(&self) -> Self {
        let root = tempfile::Builder::new().prefix("mendfs-test-").tempdir().unwrap();
        Self::with_config(root, &fs::read_to_string(self.config()).unwrap(), Vec::new())
    }

    fn with_config(root: TempDir, text: &str, backends: Vec<Backend>) -> Self {
        let volume = Self { process: None, backends, root };
        fs::create_dir(volume.mountpoint()).unwrap();
        fs::write(volume.config(), text).unwrap();
        fs::set_permissions(volume.config(), fs::Permissions::from_mode(0o600)).unwrap();
        volume
    }

    /// The scratch folder that holds the rest. Tests may put their own files in it.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    pub fn config(&self) -> PathBuf {
        self.root().join("mendfs.toml")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.root().join("state")
    }

    pub fn mountpoint(&self) -> PathBuf {
        self.root().join("mnt")
    }

    /// A path under the mount point.
    pub fn path(&self, inside: impl AsRef<Path>) -> PathBuf {
        self.mountpoint().join(inside)
    }

    #[track_caller]
    pub fn backend(&self, name: &str) -> &Backend {
        &self.backends[name.trim_start_matches('b').parse::<usize>().unwrap()]
    }

    pub fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        fs::write(self.config(), edit(fs::read_to_string(self.config()).unwrap())).unwrap();
    }

    /// Sets a dotted key at the top of the config, for the next mount: `set("gc.rewrite", "false")`.
    pub fn set(&self, key: &str, value: &str) {
        let start = format!("{key} = ");
        self.edit_config(|text| {
            let others: Vec<_> = text.lines().filter(|line| !line.starts_with(&start)).collect();
            format!("{start}{value}\n{}\n", others.join("\n"))
        });
    }

    /// `mendfs -c CONFIG ARGS`, not yet started.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = mendfs();
        command.current_dir(self.root()).arg("-c").arg(self.config()).args(args);
        command
    }

    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Outcome {
        run(&mut self.command(args))
    }

    #[track_caller]
    pub fn start(&self, args: &[&str]) -> Running {
        Running::start(&mut self.command(args))
    }

    /// Runs a verb with `--json`. Any exit status will do, as long as JSON comes.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        run(self.command(args).arg("--json")).json()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    #[track_caller]
    pub fn health(&self) -> String {
        self.status()["health"].as_str().unwrap().to_owned()
    }

    /// What `status` says of a backend: `online`, `offline` and so on.
    #[track_caller]
    pub fn backend_state(&self, name: &str) -> String {
        let status = self.status();
        let backend = status["backends"].as_array().unwrap().iter().find(|b| b["name"] == name);
        backend.expect("status names the backend")["state"].as_str().unwrap().to_owned()
    }

    /// The shards of each stripe of a file, in index order.
    #[track_caller]
    pub fn stripes(&self, file: &str) -> Vec<Vec<Shard>> {
        let report = self.run(&["inspect", file, "--json"]).success().json();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let shards = |stripe: &Value| {
            let shard = |shard: &Value| Shard {
                stripe: text(&stripe["id"]),
                index: shard["index"].as_u64().unwrap() as usize,
                is_data: shard["role"] == "data",
                backend: text(&shard["backend"]),
                key: text(&shard["key"]),
                bytes: shard["bytes"].as_u64().unwrap(),
            };
            stripe["shards"].as_array().unwrap().iter().map(shard).collect()
        };
        report["stripes"].as_array().unwrap().iter().map(shards).collect()
    }

    /// The file that holds a shard, on a folder backend.
    #[track_caller]
    pub fn shard_path(&self, shard: &Shard) -> PathBuf {
        self.backend(&shard.backend).folder().join(&shard.key)
    }

    /// Mounts in the foreground, as a child of the test, and returns once the mount serves.
    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with(&[]);
    }

    #[track_caller]
    pub fn mount_with(&mut self, flags: &[&str]) {
        if let Err(outcome) = self.try_mount(flags) {
            panic!("cannot mount (the tests need /dev/fuse and root): {outcome}");
        }
    }

    #[track_caller]
    pub fn try_mount(&mut self, flags: &[&str]) -> Result<(), Outcome> {
        assert!(self.process.is_none(), "already mounted");
        let dir = self.mountpoint();
        let mut process = Running::start(self.command(&["mount"]).arg(&dir).args(flags));
        wait_until("the mount serves", || process.has_ended() || is_serving(&dir));
        if process.has_ended() {
            return Err(process.wait());
        }
        self.process = Some(process);
        Ok(())
    }

    /// Runs `umount`, and asserts that it and the mount both end well.
    #[track_caller]
    pub fn umount(&mut self) {
        run(self.command(&["umount"]).arg(self.mountpoint())).success();
        if self.process.is_some() {
            self.wait().success();
        }
        assert!(!is_mounted(&self.mountpoint()), "still mounted after umount");
    }

    /// Also empties the kernel's and the volume's caches.
    #[track_caller]
    pub fn remount(&mut self) {
        self.umount();
        self.mount();
    }

    /// The mount's process: its id, its log, signals.
    #[track_caller]
    pub fn process(&mut self) -> &mut Running {
        self.process.as_mut().expect("the volume is mounted")
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.process().signal(signal);
    }

    /// Waits for the mount's process to end.
    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        self.process.take().expect("the volume is mounted").wait()
    }

    /// `kill -9`. The stale mount point stays, as it would for a user.
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }
}

impl Drop for TestVolume {
    fn drop(&mut self) {
        let dir = self.mountpoint();
        // A mount that is no child of ours, as after `mount -d`, has to be asked to leave.
        if self.process.take().is_none() && is_serving(&dir) {
            let _ = self.command(&["umount"]).arg(&dir).output();
        }
        // Mounts may be stacked, and the scratch folder must not be deleted through one.
        while unmount(&dir, UnmountFlags::DETACH).is_ok() {}
    }
}
