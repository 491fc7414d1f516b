//! The faults, and how each is healed.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::cluster::{Cluster, replicas};
use crate::harness::until;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillReplica,
    KillMedia,
    PauseReplica,
    KillNats,
    PauseNats,
    CrashPostgres,
    PausePostgres,
    PromoteStandby,
    CutFromNats,
    CutFromPostgres,
    StallTcpPeer,
    DisturbDatagrams,
    RollingRestart,
}

use Fault::*;

/// A run deals these out in a random order, and then again. Those with many possible victims come several times.
pub const DECK: [Fault; 20] = [
    KillReplica,
    KillReplica,
    KillReplica,
    KillReplica,
    KillReplica,
    KillMedia,
    PauseReplica,
    PauseReplica,
    PauseReplica,
    KillNats,
    PauseNats,
    CrashPostgres,
    PausePostgres,
    PromoteStandby,
    CutFromNats,
    CutFromNats,
    CutFromPostgres,
    StallTcpPeer,
    DisturbDatagrams,
    RollingRestart,
];

/// To a process and its children.
fn signal(pid: u32, signal: Signal) {
    let send = |pid: i32| _ = kill_process(Pid::from_raw(pid).unwrap(), signal);
    send(pid as i32);
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    children.split_whitespace().for_each(|child| send(child.parse().unwrap()));
}

/// Causes a fault and heals it. Gives its victim.
pub fn inflict(fault: Fault, cluster: &mut Cluster, mut random: fastrand::Rng) -> String {
    // From shorter than any lease to longer than an attempt.
    let length = Duration::from_millis(random.u64(500..6000));
    let pause = |pid: u32| {
        signal(pid, Signal::STOP);
        sleep(length);
        signal(pid, Signal::CONT);
    };
    let cut = |link: &super::network::Link| {
        link.set_cut(true);
        sleep(length);
        link.set_cut(false);
    };
    let may_be_victim = |name: &String| match fault {
        KillMedia => name.starts_with("media"),
        KillReplica => !name.starts_with("media"),
        CutFromPostgres => !name.starts_with("media") && !name.starts_with("edge"),
        _ => true,
    };
    let name = random.choice(replicas().into_iter().filter(may_be_victim).collect::<Vec<_>>()).unwrap();
    let (node, server) = (random.usize(..3), random.usize(..2));
    let role = if server == cluster.database.primary() { "the primary" } else { "the standby" };
    match fault {
        KillReplica | KillMedia => {
            cluster.stack.kill(&[&name]);
            // The other replica has to take over by itself.
            sleep(Duration::from_millis(3500).max(length));
            cluster.launch(&name);
        }
        PauseReplica => pause(cluster.stack.processes[&name].0.id()),
        KillNats => {
            signal(cluster.nats[node].as_ref().unwrap().id(), Signal::KILL);
            cluster.nats[node] = None;
            sleep(length);
            cluster.launch_nats(node);
        }
        PauseNats => pause(cluster.nats[node].as_ref().unwrap().id()),
        CrashPostgres => {
            cluster.database.crash(server);
            sleep(length / 2);
            cluster.database.launch(server);
        }
        PausePostgres => pause(cluster.database.server(server).id()),
        PromoteStandby => cluster.database.promote_standby(),
        CutFromNats => cut(&cluster.wiring[&name].to_nats),
        CutFromPostgres => cut(&cluster.wiring[&name].to_postgres),
        StallTcpPeer => {
            cluster.tcp_to_core.set_cut(true);
            sleep(Duration::from_secs(4) + length);
            cluster.tcp_to_core.set_cut(false);
        }
        DisturbDatagrams => {
            cluster.is_stormy.store(true, Relaxed);
            sleep(length);
            cluster.is_stormy.store(false, Relaxed);
        }
        RollingRestart => replicas().iter().for_each(|name| restart(cluster, name)),
    }
    cluster.wait_until_ready();
    match fault {
        KillReplica | KillMedia | PauseReplica | CutFromNats | CutFromPostgres => name,
        KillNats | PauseNats => format!("nats-{node}"),
        CrashPostgres | PausePostgres => role.into(),
        _ => String::new(),
    }
}

fn restart(cluster: &mut Cluster, name: &str) {
    let process = cluster.stack.processes.get_mut(name).unwrap();
    process.signal(Signal::TERM);
    // An edge waits for its ringing calls for up to Timer F.
    let status = (0..4000).find_map(|_| {
        sleep(Duration::from_millis(10));
        process.0.try_wait().unwrap()
    });
    assert!(status.is_some_and(|status| status.success()), "{name} did not stop in good order");
    cluster.launch(name);
    until(&format!("{name} is ready"), || (cluster.stack.http(name, "/readyz").0 == 200).then_some(()));
}
