//! What an operator does with the chart.

use std::collections::HashSet;

use super::*;

const SAMPLE: &[u8] = include_bytes!("../../../../examples/directory.json");

impl Release {
    fn knows_alice(&self) -> bool {
        self.kubectl("exec deploy/tocsin-controlling -- tocsin directory export").contains("sip:alice@example.org")
    }

    /// There are no metrics here, so the autoscaler is made to act by its minimum.
    fn autoscales_edge_to_four(&self) {
        let at_least =
            |count: u8| self.kubectl(&format!(r#"patch hpa tocsin-edge -p {{"spec":{{"minReplicas":{count}}}}}"#));
        at_least(4);
        eventually("the autoscaler has acted", || self.pods("edge").len() == 4);
        at_least(2);
        self.settles();
    }
}

#[test]
#[ignore = "it needs the cluster"]
fn it_installs_and_an_alert_is_delivered_as_its_notes_say() {
    let release = Release::install("helm4", "first", CHART, "");
    for role in ROLES {
        let nodes =
            HashSet::<String>::from_iter(release.pods(role).iter().map(|pod| pod["spec"]["nodeName"].to_string()));
        assert_eq!(nodes.len(), 2, "both replicas of {role} are on one node");
    }
    assert_eq!(release.pods("migrate")[0]["status"]["containerStatuses"][0]["restartCount"], 0);
    assert!(release.helm("test tocsin --logs").contains("controlling: ready"));

    release.import(SAMPLE);
    let notes = release.helm("get notes tocsin");
    let client = |name: &str| {
        let (_, words) = notes.lines().find_map(|line| line.split_once(&format!(" run {name} "))).unwrap();
        // What a pod prints before kubectl has attached to it is only in its log.
        release.kubectl(&format!("run {name} {}", words.replace("--rm -i ", "")));
    };
    let logs = |name: &str| {
        String::from_utf8(release.command("kubectl", &format!("logs {name}")).output().unwrap().stdout).unwrap()
    };
    client("bob");
    eventually("Bob listens", || logs("bob").contains("Listening"));
    client("alice");
    eventually("Alice has her receipt", || logs("alice").contains("receipt: the alert stands"));
    eventually("Bob is told", || logs("bob").contains("ALERT from sip:alice@example.org"));
}

#[test]
#[ignore = "it needs the cluster"]
fn an_upgrade_that_forgets_the_values_deletes_no_data() {
    let release = Release::install("helm3", "forgetful", &earlier_chart(), "--set image.tag=earlier");
    release.import(br#"{"service": {"domain": "example.org"}, "users": [{"id": "sip:alice@example.org"}]}"#);
    let stored =
        || ["secret/tocsin-evaluation", "pvc/tocsin-postgres"].map(|it| release.get(it)["metadata"]["uid"].clone());
    let (before, upgrade) = (stored(), format!("upgrade tocsin {CHART} --set image.tag=next"));
    let refused = release.command(release.helm, &upgrade).output().unwrap();
    assert!(String::from_utf8(refused.stderr).unwrap().contains("--reset-then-reuse-values"));

    release.helm(&format!("{upgrade} --reset-then-reuse-values"));
    release.settles();
    assert!(release.knows_alice());

    release.helm(&format!("{upgrade} --reset-then-reuse-values --set evaluation.enabled=false,evaluation.leave=true"));
    eventually("its PostgreSQL is gone", || release.pods("postgres").is_empty());
    assert_eq!(stored(), before);
    release.helm(&format!("{upgrade} --reuse-values --set evaluation.enabled=true"));
    release.settles();
    assert!(release.knows_alice());
}

#[test]
#[ignore = "it needs the cluster"]
fn an_upgrade_and_a_rollback_keep_what_the_autoscaler_has_chosen() {
    let (autoscaled, upgrade) =
        ("--set roles.edge.autoscaling.enabled=true", format!("upgrade tocsin {CHART} --reset-then-reuse-values"));
    for helm in ["helm3", "helm4"] {
        let release = Release::install(helm, "scaled", CHART, autoscaled);
        release.autoscales_edge_to_four();
        for (step, image) in
            [(&format!("{upgrade} --set image.tag=next")[..], "tocsin:next"), ("rollback tocsin", "tocsin:0.1.0")]
        {
            release.helm(step);
            release.settles();
            assert_eq!(release.images("edge"), [image; 4], "{helm} {step}");
        }
        drop(release);

        // The earlier chart has set the number itself.
        let release = Release::install(
            helm,
            "scaled-earlier",
            &earlier_chart(),
            &format!("{autoscaled} --set image.tag=earlier"),
        );
        release.autoscales_edge_to_four();
        release.helm(&format!("{upgrade} --set image.tag=next"));
        release.settles();
        assert_eq!(release.images("edge"), ["tocsin:next"; 4], "{helm}");
    }
}
