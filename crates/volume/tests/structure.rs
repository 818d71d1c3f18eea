//! The crate's parts depend one way, and each type is implemented in the part that owns it.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// For each top-level module, those that it imports.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// A file, or all that are in a folder, without comments. `super::` that leads out of the
/// top-level module becomes `crate::`.
fn code(path: &Path, depth: usize) -> String {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries.map(|entry| code(&entry.unwrap().path(), depth + 1)).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let text = text.split("#[cfg(test)]").next().unwrap();
    let lines = text.lines().map(|line| format!("{}\n", line.split("//").next().unwrap()));
    let to_root = "super::".repeat(depth - usize::from(path.ends_with("mod.rs")));
    lines.collect::<String>().replace(&to_root, "crate::")
}

/// The code of each top-level module, and of `lib`.
fn modules() -> BTreeMap<String, String> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap();
    let mut modules = BTreeMap::<String, String>::new();
    for path in entries.map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_string_lossy().into();
        modules.entry(name).or_default().push_str(&code(&path, 1));
    }
    modules
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// An item that `lib` re-exports counts as an import of the module that it comes from.
fn imports(mut modules: BTreeMap<String, String>) -> Imports {
    let lib = modules.remove("lib").unwrap();
    let mut homes: BTreeMap<&str, &str> = modules.keys().map(|m| (&**m, &**m)).collect();
    for export in lib.split("pub use ").skip(1) {
        let mut names = words(export.split(';').next().unwrap());
        let home = names.next().unwrap();
        homes.extend(names.filter(|_| modules.contains_key(home)).map(|name| (name, home)));
    }
    let imported = |(module, code): (&String, &String)| {
        let named = code.split("crate::").skip(1).flat_map(|rest| match rest.starts_with('{') {
            true => words(rest.split(';').next().unwrap()).collect::<Vec<_>>(),
            false => words(rest).take(1).collect(),
        });
        let others = named.filter_map(|name| homes.get(name)).filter(|home| *home != module);
        (module.clone(), others.map(|home| home.to_string()).collect())
    };
    modules.iter().map(imported).collect()
}

/// The modules that are in a ring, or depend on one.
fn tangled(mut imports: Imports) -> Imports {
    loop {
        let is_free = |needs: &BTreeSet<String>| needs.iter().all(|m| !imports.contains_key(m));
        let Some((free, _)) = imports.iter().find(|(_, needs)| is_free(needs)) else {
            return imports;
        };
        imports.remove(&free.clone());
    }
}

#[test]
fn no_modules_import_each_other_in_a_ring() {
    assert_eq!(tangled(imports(modules())), Imports::new());
}

#[test]
fn a_ring_is_seen_however_it_is_written() {
    for import in ["use crate::jobs::Runner;", "use crate::{Error, Volume};", "crate::Volume::x()"]
    {
        let mut modules = modules();
        modules.get_mut("tree").unwrap().push_str(import);
        assert!(tangled(imports(modules)).contains_key("tree"), "{import}");
    }
}

#[test]
fn a_type_has_methods_only_in_the_module_that_declares_it() {
    for (module, code) in modules() {
        for line in code.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "))
        {
            let after_generics = line.strip_prefix("impl ").or(line.split("> ").nth(1)).unwrap();
            let name = words(after_generics).next().unwrap();
            let mut pairs = std::iter::zip(words(&code), words(&code).skip(1));
            let declared = pairs.any(|pair| pair == ("struct", name) || pair == ("enum", name));
            assert!(declared, "{module} has `{line}`");
        }
    }
}
