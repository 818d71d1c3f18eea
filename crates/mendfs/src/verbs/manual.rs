//! The man page and the shell completions, both made from the command line's definition.

use std::io;

use clap::{Command, CommandFactory};
use clap_mangen::Man;

use crate::args::{Cli, EXIT_STATUSES};
use crate::failure::{Context, Result};
use crate::terminal;

const CLOSING_SECTIONS: &str = r#".SH ENVIRONMENT
.TP
.B MENDFS_CONFIG
The config file, unless \fB\-c\fR names one.
.TP
.B MENDFS_LOG
What to log, such as \fBdebug\fR or \fBmendfs_volume=debug,warn\fR.
.TP
.BR MENDFS_KEY_FILE ", " MENDFS_PASSPHRASE
The key of an encrypted volume, in a file or as text.
.TP
.BR AWS_ACCESS_KEY_ID ", " AWS_SECRET_ACCESS_KEY
The keys of S3 backends for which the config has none.
.SH FSTAB
With this program linked as \fI/sbin/mount.mendfs\fR:
.PP
.EX
/etc/mendfs/mendfs.toml /srv/data mendfs _netdev,nofail,allow_other 0 0
.EE
.SH "SEE ALSO"
.BR fusermount3 (1),
.BR mount (8)
"#;

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "mendfs", &mut script);
    terminal::print_bytes(&script)
}

pub fn man() -> Result<()> {
    terminal::print_bytes(&render().context("cannot write the man page")?)
}

/// One page, with a subsection for each verb.
fn render() -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let whole = Man::new(Cli::command());
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    whole.render_synopsis_section(&mut page)?;
    whole.render_options_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    render_verbs(&Cli::command(), "", &mut page)?;
    page.extend(format!(".SH \"EXIT STATUS\"\n{EXIT_STATUSES}\n{CLOSING_SECTIONS}").bytes());
    Ok(page)
}

fn render_verbs(parent: &Command, prefix: &str, page: &mut Vec<u8>) -> io::Result<()> {
    for verb in parent.get_subcommands() {
        let (name, mut sections) = (format!("{prefix}{}", verb.get_name()), Vec::new());
        let part = verb.clone().bin_name(format!("mendfs {name}")).disable_help_flag(true);
        let part = Man::new(part);
        part.render_synopsis_section(&mut sections)?;
        part.render_description_section(&mut sections)?;
        part.render_options_section(&mut sections)?;
        page.extend(format!(".SS {name}\n").bytes());
        for line in sections.split_inclusive(|&byte| byte == b'\n') {
            page.extend(if line.starts_with(b".SH") { b".PP\n" } else { line });
        }
        render_verbs(verb, &format!("{name} "), page)?;
    }
    Ok(())
}
