//! The schedule's snapshots as Windows sees them: as previous versions, through a real smbd.

use std::fs::{self, Permissions};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use mendfs_integration::{Running, TestVolume, run, tool, wait_until};

use crate::names;

/// The share that the manual gives, at this mount point.
fn documented_share(volume: &TestVolume) -> String {
    let manual = include_str!("../../../docs/guide/share.md");
    let share = manual.split("```ini").nth(1).unwrap().split("```").next().unwrap();
    share.replace("/mnt/mendfs", volume.mountpoint().to_str().unwrap())
}

#[test]
fn samba_shows_a_scheduled_snapshot_as_a_previous_version() {
    let mut volume = TestVolume::folders(2, 1);
    volume.mount();
    fs::create_dir(volume.path("dir")).unwrap();
    fs::write(volume.path("dir/report"), "first draft").unwrap();
    volume.umount();
    volume.set("snapshots.monthly", "2");
    volume.mount_with(&["--allow-other"]);
    wait_until("the schedule takes a snapshot", || !names(&volume).is_empty());
    let name = names(&volume).remove(0);
    fs::write(volume.path("dir/report"), "second draft").unwrap();

    let (home, config) = (volume.root().join("samba"), volume.root().join("smb.conf"));
    fs::create_dir(&home).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let port = address.port().to_string();
    let mut text = format!(
        "[global]\nsmb ports = {port}\ninterfaces = 127.0.0.1\nbind interfaces only = yes\n\
         map to guest = bad user\nguest ok = yes\nload printers = no\ndisable netbios = yes\n\
         multicast dns register = no\nlog file = {}/log\n",
        home.display()
    );
    for key in ["private", "lock", "state", "cache", "pid"].map(|it| format!("{it} directory")) {
        text +=
            &format!("{} = {}\n", key.replace("private directory", "private dir"), home.display());
    }
    text += &format!("ncalrpc dir = {}/rpc\n{}", home.display(), documented_share(&volume));
    fs::write(&config, text).unwrap();
    // In a namespace, so that its children end with it.
    let mut smbd = tool("unshare");
    smbd.args(["--pid", "--kill-child"]).arg(tool("smbd").get_program());
    smbd.args(["--foreground", "--debug-stdout", "--configfile"]).arg(&config);
    let mut smbd = Running::start(&mut smbd);
    wait_until("smbd listens", || {
        assert!(!smbd.has_ended(), "{}", smbd.wait());
        TcpStream::connect(address).is_ok()
    });

    let client = |command: &str| {
        let mut client = tool("smbclient");
        client
            .args(["//127.0.0.1/pool", "--no-pass", "--port", &port, "--configfile"])
            .arg(&config);
        run(client.args(["--command", command])).success()
    };
    client("allinfo dir/report").says(&name);
    client(&format!("get {name}/dir/report -")).says("first draft");
    client("get dir/report -").says("second draft");

    fs::set_permissions(volume.path("dir"), Permissions::from_mode(0o777)).unwrap();
    client(&format!("put {} dir/new; rename dir/new dir/kept", config.display()));
    assert_eq!(fs::read(volume.path("dir/kept")).unwrap(), fs::read(&config).unwrap());
}
