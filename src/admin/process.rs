//! What the operating system says about this process. Only Linux has all of it.

use rustix::process::{Resource, getrlimit};

#[derive(Debug, serde::Serialize)]
pub(crate) struct Process {
    pub cpu_seconds: Option<f64>,
    pub resident_bytes: Option<u64>,
    pub open_fds: Option<u64>,
    pub max_fds: Option<u64>,
}

impl Process {
    pub(crate) fn read() -> Self {
        let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
        // Numbered as in proc(5). The second is the command's name, which may hold anything.
        let after_name = stat.rsplit(')').next().unwrap_or_default();
        let field =
            |number: usize| after_name.split_whitespace().nth(number - 3)?.parse::<u64>().ok();
        let ticks = field(14).zip(field(15)).map(|(user, kernel)| user + kernel);
        Self {
            cpu_seconds: ticks
                .map(|ticks| ticks as f64 / rustix::param::clock_ticks_per_second() as f64),
            resident_bytes: field(24).map(|pages| pages * rustix::param::page_size() as u64),
            open_fds: open_fds(),
            max_fds: getrlimit(Resource::Nofile).current,
        }
    }
}

/// Since Linux 6.2 the folder's size is the count, which spares listing thousands of sockets.
fn open_fds() -> Option<u64> {
    const FOLDER: &str = "/proc/self/fd";
    let size = std::fs::metadata(FOLDER).ok()?.len();
    if size > 0 { Some(size) } else { Some(std::fs::read_dir(FOLDER).ok()?.count() as u64) }
}
