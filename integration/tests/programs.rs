//! Real programs work on the mount, and what they made verifies after a remount.
#![allow(clippy::unwrap_used)]

use std::fs;

use mendfs_integration::{TestVolume, data, run, scaled, tool};

fn mounted() -> TestVolume {
    let mut volume = TestVolume::folders(4, 2);
    volume.mount();
    volume
}

/// Runs a script beside the mount point `mnt`, and returns what it prints.
#[track_caller]
fn shell(volume: &TestVolume, script: &str) -> String {
    let mut sh = tool("sh");
    sh.current_dir(volume.root())
        .args(["-ec", script])
        .env("SOURCES", concat!(env!("CARGO_MANIFEST_DIR"), "/../crates/fuse"));
    sh.env("GIT_CONFIG_GLOBAL", "/dev/null").env_remove("GIT_DIR").env_remove("GIT_INDEX_FILE");
    run(&mut sh).success().stdout
}

#[test]
fn git_clones_commits_and_repacks() {
    let mut volume = mounted();
    data::write_tree(&volume.root().join("origin"), 1, scaled(200, 10_000));
    shell(
        &volume,
        r#"commit() { git add -A; git -c user.name=test -c user.email=test@localhost -c gc.auto=0 commit -qm "$1"; }
        cp -r "$SOURCES" origin/
        (cd origin; git init -q; commit first)
        git clone -q --no-local origin mnt/clone
        cd mnt/clone
        git mv fuse moved; ln -s moved link; commit second
        git gc -q; git checkout -q HEAD~"#,
    );
    volume.remount();
    let complaints = "git -C mnt/clone fsck --full --strict; git -C mnt/clone status --porcelain; diff -r -x .git origin mnt/clone";
    assert_eq!(shell(&volume, complaints), "");
}

#[test]
fn a_second_rsync_finds_no_change() {
    let mut volume = mounted();
    data::write_tree(&volume.root().join("tree"), 2, scaled(300, 20_000));
    shell(
        &volume,
        r#"cp -r "$SOURCES" tree/
        cd tree
        echo text > plain; ln plain dir0/hard; ln -s nowhere dangling; mkfifo fifo; mknod device c 1 3
        truncate -s 20M sparse; echo end >> sparse; touch -d '1960-01-02 03:04:05.678901234' "$(printf 'old \377')"
        chown 12:34 plain dir1; chown -h 56:78 dangling; chmod 6751 plain; chmod 3775 dir1
        setfattr -n user.note -v value plain dir0; setfattr -h -n trusted.note -v value dangling
        setfacl -m u:99:rw sparse; setfacl -m g:98:rx,d:u:99:rwx dir0
        cd ..
        rsync -aHAX --sparse --modify-window=-1 tree/ mnt/tree/"#,
    );
    volume.remount();
    let again =
        "rsync -aHAX --checksum --delete --modify-window=-1 --itemize-changes tree/ mnt/tree/";
    assert_eq!(shell(&volume, again), "");
}

#[test]
fn sqlite_in_wal_mode_takes_concurrent_writers() {
    let mut volume = mounted();
    let transactions = scaled(60, 3000);
    let insert =
        "INSERT INTO t SELECT hex(randomblob(16)), randomblob(2000) FROM generate_series(1, 20);\n";
    fs::write(
        volume.root().join("inserts.sql"),
        format!(".timeout 600000\n{}", insert.repeat(transactions)),
    )
    .unwrap();
    let mode = shell(
        &volume,
        "sqlite3 mnt/db 'PRAGMA journal_mode = WAL; CREATE TABLE t(key TEXT PRIMARY KEY, value BLOB)'
        sqlite3 -bail mnt/db < inserts.sql & other=$!
        sqlite3 -bail mnt/db < inserts.sql
        wait $other
        sqlite3 mnt/db 'DELETE FROM t WHERE rowid % 2; VACUUM'",
    );
    assert_eq!(mode, "wal\n");
    volume.remount();
    let found = shell(&volume, "sqlite3 mnt/db 'PRAGMA integrity_check; SELECT count(*) FROM t'");
    assert_eq!(found, format!("ok\n{}\n", transactions * 20));
}

#[test]
fn fio_verifies_its_random_writes() {
    let mut volume = mounted();
    let fio = format!(
        "fio --directory=mnt --size={} --rw=randwrite --verify=crc32c --verify_fatal=1 --randseed=1 $PHASE \
         --name=cached --bs=4k --fsync=500 \
         --name=uneven --bsrange=512-200k \
         --name=direct --bs=16k --direct=1 --ioengine=libaio --iodepth=16 \
         --name=mapped --bs=8k --ioengine=mmap --end_fsync=1",
        scaled("12m", "256m")
    );
    shell(&volume, &fio);
    volume.remount();
    let report = shell(&volume, &format!("PHASE=--verify_only; {fio}"));
    assert_eq!(report.matches(" read: IOPS=").count(), 4, "{report}");
}

#[test]
fn a_program_is_built_and_run() {
    let mut volume = mounted();
    fs::write(volume.path("answer.c"), "int answer(void) { return 6 * 7; }").unwrap();
    fs::write(
        volume.path("main.c"),
        "#include <stdio.h>\nint answer(void);\nint main(void) { printf(\"%d\", answer()); }",
    )
    .unwrap();
    let rules = "main: main.o libanswer.so\n\tcc -o $@ main.o -L. -lanswer -Wl,-rpath,.\n\
                 libanswer.so: answer.c\n\tcc -shared -fPIC -o $@ $<\n";
    fs::write(volume.path("Makefile"), rules).unwrap();
    assert_eq!(shell(&volume, "cd mnt; make -s -j2; ./main"), "42");
    volume.remount();
    assert_eq!(shell(&volume, "cd mnt; make --question; ./main"), "42");
    assert_eq!(shell(&volume, "cd mnt; sed -i s/7/9/ answer.c; make -s; ./main"), "54");
}
