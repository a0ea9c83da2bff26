//! What a process has used, as Linux tells it.
#![allow(dead_code, reason = "the benchmarks use it")]

use super::Gateway;

/// Of all its threads, those that have ended too. It counts in hundredths of a second.
pub fn cpu_seconds(process_id: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process_id}/stat")).unwrap();
    let times = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

impl Gateway {
    pub fn cpu_seconds(&self) -> f64 {
        cpu_seconds(self.process_id())
    }

    pub fn resident_mib(&self) -> f64 {
        self.memory_mib("VmRSS:")
    }

    pub fn peak_mib(&self) -> f64 {
        self.memory_mib("VmHWM:")
    }

    fn memory_mib(&self, name: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process_id())).unwrap();
        status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse::<f64>().unwrap() / 1024.0
    }
}
