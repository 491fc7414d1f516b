//! Finds the SQL in the product's source.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

const KEYWORDS: [&str; 9] =
    ["SELECT ", "FROM ", "JOIN ", "WHERE ", "INSERT INTO ", " SET ", "ORDER BY ", " AND ", "RETURNING "];

/// A string literal that is a statement, or a piece of one.
pub struct Sql {
    /// From the top of the project.
    pub file: String,
    pub text: String,
}

pub fn top() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// With one blank for each run of white space.
pub fn squeezed(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut all = Vec::from_iter(paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }));
    all.sort();
    all
}

pub fn all() -> Vec<Sql> {
    let crates = ["services", "shared"].into_iter().flat_map(|name| fs::read_dir(top().join(name)).unwrap());
    let sources = crates.flat_map(|entry| files(&entry.unwrap().path().join("src")));
    let mut found = Vec::new();
    for path in sources.filter(|path| path.extension().is_some_and(|it| it == "rs")) {
        let file = path.strip_prefix(top()).unwrap().to_str().unwrap();
        let texts = literals(fs::read_to_string(&path).unwrap().parse().unwrap());
        let texts = texts.iter().map(|text| squeezed(&format!("| {text} |"))).map(|it| it.trim_matches('|').to_owned());
        let sql = texts.filter(|text| KEYWORDS.iter().any(|keyword| text.contains(keyword)));
        found.extend(sql.map(|text| Sql { file: file.into(), text: text.trim().into() }));
    }
    found
}

fn literals(tokens: TokenStream) -> Vec<String> {
    let within = |token| match token {
        TokenTree::Group(group) if !group.stream().to_string().starts_with("doc =") => literals(group.stream()),
        TokenTree::Literal(_) => Vec::from_iter(syn::parse2::<syn::LitStr>(token.into()).map(|it| it.value())),
        _ => Vec::new(),
    };
    tokens.into_iter().flat_map(within).collect()
}
