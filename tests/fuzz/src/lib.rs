//! Fuzz targets. No input may cause a panic, and whatever is read must be read the same once it has been written.
//!
//! `inputs` has a folder for each target, with its seeds and with every input that has ever broken it.

mod bodies;
/// It is private to the client.
#[path = "../../../shared/client/src/digest.rs"]
mod digest;
mod endpoint;
#[path = "../../../shared/client/src/power_on/form.rs"]
mod form;
mod keys;
mod media;
mod sip;
mod speech;
mod texts;

use std::fmt::Debug;

/// Gives whether any of its parsers has accepted the input.
pub type Target = fn(&[u8]) -> bool;

/// Each by its name.
pub const TARGETS: [(&str, Target); 15] = [
    ("sip", sip::stream),
    ("endpoint", endpoint::datagram),
    ("xml", bodies::any),
    ("sdp", media::description),
    ("packets", media::packet),
    ("codec", speech::codec),
    ("wav", speech::wav),
    ("socket", speech::command),
    ("usrp", speech::usrp),
    ("texts", texts::any),
    ("upload", keys::upload),
    ("kms", keys::kms_document),
    ("signatures", keys::signatures),
    ("srtp", keys::packet),
    ("directory", |input| tocsin_directory::DirectoryFile::parse_with("input", input, &Default::default()).is_ok()),
];

/// Gives whether there was a value.
fn survives<T: PartialEq + Debug, E: Debug>(read: Result<T, E>, write_and_read: impl Fn(&T) -> Result<T, E>) -> bool {
    read.is_ok_and(|value| {
        assert_eq!(write_and_read(&value).expect("what is written can be read"), value);
        true
    })
}

#[test]
fn every_seed_is_accepted_and_no_finding_breaks_its_target_again() {
    for (name, target) in TARGETS {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name);
        for path in folder.read_dir().expect(name).map(|entry| entry.unwrap().path()) {
            println!("{}", path.display());
            let is_seed = path.file_name().unwrap().as_encoded_bytes().starts_with(b"seed");
            assert!(target(&std::fs::read(path).unwrap()) || !is_seed);
        }
    }
}
