//! The Helm chart on a real Kubernetes. `scripts/test-cluster` starts one, and runs these beside it.

mod chart;
mod flow;
mod standing;

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::cluster::ROLES;
use crate::deployment::root;

const CHART: &str = "deploy/helm/tocsin";
const EVALUATION: &str = "-f deploy/helm/examples/evaluation.yaml";
/// A rolling upgrade of 14 pods on two cores.
const SETTLES_WITHIN: Duration = Duration::from_secs(300);

fn earlier_chart() -> String {
    std::env::var("EARLIER_CHART").expect("scripts/test-cluster is given an earlier release")
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < SETTLES_WITHIN, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_secs(1));
    }
}

/// The release `tocsin` in a namespace of its own.
struct Release {
    helm: &'static str,
    namespace: String,
}

impl Release {
    /// Whoever has a cluster of their own may have run the ignored tests by mistake.
    fn assert_cluster_is_ours() {
        let is_ours = std::env::var("KUBECONFIG").is_ok_and(|path| path.starts_with("/tmp/tocsin-cluster-"));
        assert!(is_ours, "run this through scripts/test-cluster");
    }

    fn install(helm: &'static str, name: &str, chart: &str, options: &str) -> Self {
        Self::assert_cluster_is_ours();
        let release = Self { helm, namespace: format!("{name}-{helm}") };
        release.helm(&format!("install tocsin {chart} --create-namespace {EVALUATION} {options}"));
        release.settles();
        release
    }

    fn command(&self, program: &str, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["--namespace", &self.namespace]).args(words.split_whitespace()).current_dir(root());
        command
    }

    #[track_caller]
    fn succeeds(&self, program: &str, words: &str) -> String {
        text_of(words, self.command(program, words).output().unwrap())
    }

    #[track_caller]
    fn helm(&self, words: &str) -> String {
        self.succeeds(self.helm, words)
    }

    #[track_caller]
    fn kubectl(&self, words: &str) -> String {
        self.succeeds("kubectl", words)
    }

    #[track_caller]
    fn get(&self, words: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {words} -o json"))).unwrap()
    }

    /// Those of a component that are not on their way out.
    fn pods(&self, component: &str) -> Vec<Value> {
        let all = self.get(&format!("pods -l app.kubernetes.io/component={component}"));
        all["items"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["metadata"]["deletionTimestamp"].is_null())
            .cloned()
            .collect()
    }

    fn images(&self, role: &str) -> Vec<String> {
        self.pods(role).iter().map(|pod| pod["spec"]["containers"][0]["image"].as_str().unwrap().into()).collect()
    }

    /// Waits until every role has at least two replicas, all of its present template and available, and no others.
    fn settles(&self) {
        let is_settled = |deployment: &Value| {
            let (status, wanted) = (&deployment["status"], &deployment["spec"]["replicas"]);
            let is_role = ROLES.iter().any(|role| deployment["metadata"]["name"] == format!("tocsin-{role}"));
            status["observedGeneration"] == deployment["metadata"]["generation"]
                && ["replicas", "updatedReplicas", "availableReplicas"].iter().all(|count| status[count] == *wanted)
                && (!is_role || wanted.as_u64() >= Some(2))
        };
        eventually("the pods are ready", || {
            self.get("deployments")["items"].as_array().unwrap().iter().all(is_settled)
        });
    }

    /// As the chart's notes say.
    fn import(&self, directory: &[u8]) {
        let mut command =
            self.command("kubectl", "exec -i deploy/tocsin-controlling -- tocsin directory import /dev/stdin");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(directory).unwrap();
        text_of("import", child.wait_with_output().unwrap());
    }
}

#[track_caller]
fn text_of(what: &str, output: Output) -> String {
    let [text, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{what}: {text}{error}");
    text
}

impl Drop for Release {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for words in ["get pods -o wide", "logs -l app.kubernetes.io/name=tocsin --prefix --tail 15"] {
                let _ = self.command("kubectl", words).status();
            }
        }
        let _ = self.command("kubectl", "delete deployments,pods --all --now").output();
    }
}
