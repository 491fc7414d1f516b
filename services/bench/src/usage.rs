//! What the processes have used so far, where Linux tells it.

use std::fs;

/// The unit of the times in `/proc`.
const TICK_MILLISECONDS: f64 = 10.0;

pub struct Usage {
    /// Each process's CPU time.
    pub milliseconds: Vec<(&'static str, f64)>,
    /// Of PostgreSQL's write-ahead log.
    pub bytes: i64,
}

/// Of a process and its children, living or not.
pub fn cpu_milliseconds(pid: u32) -> f64 {
    let times = |entry: fs::DirEntry| {
        let own: u32 = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let ticks = fields.get(11..15)?.iter().filter_map(|field| field.parse::<f64>().ok()).sum::<f64>();
        (own == pid || fields[1].parse() == Ok(pid)).then_some(ticks * TICK_MILLISECONDS)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(times).sum()
}

impl Usage {
    /// The CPU time of all, in milliseconds.
    pub fn total(&self) -> f64 {
        self.milliseconds.iter().map(|(_, each)| each).sum()
    }

    /// The share of each of so many pieces of work.
    pub fn each_since(&self, before: &Self, count: usize) -> String {
        let share = |((name, now), (_, then)): (&(&str, f64), &(&str, f64))| {
            format!("{name} {:.3}", (now - then) / count as f64)
        };
        let cpu = self.milliseconds.iter().zip(&before.milliseconds).map(share).collect::<Vec<_>>().join(", ");
        format!("{} bytes of WAL, and in ms of CPU: {cpu}", (self.bytes - before.bytes) / count.max(1) as i64)
    }
}
