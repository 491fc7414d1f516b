//! The files under `deploy/`, before their outside judges.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

const CHART: &str = "deploy/helm/tocsin";

pub fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn render(options: &str) -> String {
    render_with("helm4", options)
}

fn render_with(helm: &str, options: &str) -> String {
    String::from_utf8(filter(root(), &format!("{helm} template tocsin {CHART} {options}"), b"")).unwrap()
}

#[test]
fn the_chart_is_valid_with_its_defaults_and_each_example_under_helm_3_and_4() {
    let folder = tempfile::tempdir().unwrap();
    let is_valid = |manifests: &str| {
        fs::write(folder.path().join("all.yaml"), manifests).unwrap();
        let mut validate = Command::new("kubernetes-validate");
        let output = validate.args(["--strict", "all.yaml"]).current_dir(folder.path()).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        // It only warns of a kind that it does not know.
        (output.status.success() && text.lines().all(|line| line.starts_with("INFO"))).then_some(()).ok_or(text)
    };
    for options in ["", "-f deploy/helm/examples/evaluation.yaml", "-f deploy/helm/examples/production.yaml"] {
        for helm in ["helm3", "helm4"] {
            filter(root(), &format!("{helm} lint --strict {CHART} {options}"), b"");
            assert_eq!(is_valid(&render_with(helm, options)), Ok(()));
        }
    }
    assert!(is_valid(&render("").replace("minReadySeconds", "minimumReadySeconds")).is_err());
}

#[test]
fn every_role_has_two_guarded_replicas_and_only_the_secrets_that_it_needs() {
    let manifests = render("");
    for role in ["edge", "participating", "controlling", "determination", "media", "iwf", "api"] {
        let find = |kind: &str| {
            let head = format!("kind: {kind}\nmetadata:\n  name: tocsin-{role}\n");
            manifests.split("\n---\n").find(|manifest| manifest.contains(&head)).unwrap_or_else(|| panic!("no {head}"))
        };
        for kind in ["PodDisruptionBudget", "NetworkPolicy"]
            .into_iter()
            .chain((role != "media").then_some("HorizontalPodAutoscaler"))
        {
            find(kind);
        }
        let has = |text| find("Deployment").contains(text);
        // The autoscaler alone sets the number, where there is one.
        assert_eq!(has(" replicas: 2"), role == "media");
        assert!(role == "media" || find("HorizontalPodAutoscaler").contains("minReplicas: 2"));
        assert!(has("/readyz") && has("runAsNonRoot: true") && has("topologySpread"));
        let expected = [!["edge", "media"].contains(&role), ["api", "iwf"].contains(&role)];
        assert_eq!([has("TOCSIN_DATABASE_URL"), has("TOCSIN_API_TOKEN")], expected, "{role}");
        assert_eq!([has("TOCSIN_SEALING_KEYS"), has("TOCSIN_KMS_CLIENT_SECRET")], [true, role == "participating"]);
    }
    assert!(manifests.contains("externalTrafficPolicy: Local") && !manifests.contains("kind: Secret"));
}

#[test]
fn the_chart_sets_only_what_the_binary_reads_and_names_a_mistyped_value() {
    let help = ["serve", "migrate"].map(|command| tocsin().args([command, "--help"]).output().unwrap().stdout);
    let help = String::from_utf8(help.concat()).unwrap();
    let manifests =
        render("-f deploy/helm/examples/production.yaml --set-json settings={\"TOCSIN_RETENTION_DAYS\":2000000}");
    let variables: Vec<&str> =
        manifests.lines().filter_map(|line| line.trim().strip_prefix("- name: TOCSIN_")).collect();
    assert!(variables.len() > 20 && manifests.contains(r#"value: "2000000""#));
    assert_eq!(variables.iter().find(|name| !help.contains(&format!("TOCSIN_{name}"))), None);
    let mistyped =
        Command::new("helm4").args(["template", CHART, "--set", "sip.trustd=x"]).current_dir(root()).output();
    assert!(String::from_utf8(mistyped.unwrap().stderr).unwrap().contains("trustd"));
}

#[test]
fn the_dockerfile_and_the_alerting_rules_pass_their_checks() {
    filter(root(), "hadolint Dockerfile", b"");
    filter(root(), "promtool test rules tests/prometheus-rules.yaml", b"");
    let [rules, tests] = ["deploy/prometheus/rules.yaml", "tests/prometheus-rules.yaml"]
        .map(|path| fs::read_to_string(root().join(path)).unwrap());
    for rule in rules.split("- alert: ").skip(1) {
        assert!(rule.contains("action: ") && tests.contains(rule.lines().next().unwrap()), "{rule}");
    }
}

#[test]
fn an_upgrade_with_the_charts_defaults_stays_within_postgresqls_default_connections() {
    let pools = |options| -> Vec<usize> {
        let value = |rest: &str| rest.split('"').nth(1).unwrap().parse().unwrap();
        render(options).split("- name: TOCSIN_DATABASE_CONNECTIONS\n").skip(1).map(value).collect()
    };
    let (sizes, of_api, pods, for_operators) = (pools(""), 2, 4, 8);
    assert_eq!(sizes.len(), 5);
    // The old pods may both be draining when the new ones have started.
    assert!((sizes.iter().sum::<usize>() + of_api) * pods <= 100 - for_operators, "{sizes:?}");
    assert!(pools("--set settings.TOCSIN_DATABASE_CONNECTIONS=20").iter().all(|size| *size == 20));
}
