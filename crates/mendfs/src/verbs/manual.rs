//! The man page and the shell completions, both made from the command line's definition.

use std::io;

use clap::CommandFactory;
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
    for verb in Cli::command().get_subcommands() {
        let mut sections = Vec::new();
        let name = format!("mendfs {}", verb.get_name());
        let part = Man::new(verb.clone().bin_name(name).disable_help_flag(true));
        part.render_synopsis_section(&mut sections)?;
        part.render_description_section(&mut sections)?;
        part.render_options_section(&mut sections)?;
        page.extend(format!(".SS {}\n", verb.get_name()).bytes());
        for line in sections.split_inclusive(|&byte| byte == b'\n') {
            page.extend(if line.starts_with(b".SH") { b".PP\n" } else { line });
        }
    }
    page.extend(format!(".SH \"EXIT STATUS\"\n{EXIT_STATUSES}\n{CLOSING_SECTIONS}").bytes());
    Ok(page)
}
