//! The source keeps the shape that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The modules of `raid5-core`. Each may import only those before it.
const LAYERS: &str = "text sync memory safety block golden parity protocol encryption format placement servers array \
    maintenance tree fs/record fs/engine fs/ops fs/tasks fs/backup fs share/wire share/transport \
    share/leader share/client share cli/config cli/control cli";

/// A method is no import, so each type that owns state has all its methods in one folder.
const OWNERS: [(&str, &str); 5] = [
    ("servers", "ServerSet ServerSetState"),
    ("array", "Array ArrayState ZoneTable Txn"),
    ("fs/engine", "FsState"),
    ("share/leader", "Leader LeaderState"),
    ("share/client", "VolumeClient"),
];

/// The text of each module, without comments, by its path from the root of its crate.
type Modules = BTreeMap<String, String>;

fn read(directory: &Path, path: &str, found: &mut Modules) {
    for entry in fs::read_dir(directory).unwrap() {
        let file = entry.unwrap().path();
        let name = file.file_stem().unwrap().to_str().unwrap();
        let is_index = ["mod", "lib", "main"].contains(&name);
        let path = if is_index { path.to_owned() } else { format!("{path}/{name}") };
        if file.is_dir() {
            read(&file, &path, found);
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&file).unwrap();
            assert!(text.starts_with("//! "), "{file:?} does not open with its job");
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            found.insert(path.trim_start_matches('/').to_owned(), Vec::from_iter(code).join("\n"));
        }
    }
}

fn modules(of_crate: &str) -> Modules {
    let (mut found, root) = (Modules::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    read(&root.join("..").join(of_crate).join("src"), "", &mut found);
    found
}

/// Each path in a module's code that starts with `crate` or `super`, from the root of the crate.
fn imports(module: &str, code: &str) -> Vec<String> {
    // In its tests, `super` is the module itself.
    let (code, tests) = code.split_once("mod tests {").unwrap_or((code, ""));
    let code = format!("{code} {}", tests.replace("use super::", "")).replace("(in crate", "(");
    let words = code.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
    let resolve = |word: &str| {
        let (first, rest) = word.split_once("::")?;
        let mut path = Vec::from_iter(module.split('/'));
        match first {
            "crate" => path.clear(),
            "super" => _ = path.pop(),
            _ => return None,
        }
        for part in rest.split("::") {
            if part == "super" { _ = path.pop() } else { path.push(part) }
        }
        Some(path.join("/"))
    };
    words.filter_map(resolve).collect()
}

fn is_within(path: &str, folder: &str) -> bool {
    Path::new(path).starts_with(folder)
}

fn imports_against_the_layers(modules: &Modules) -> Vec<String> {
    let rank = |path: &str| LAYERS.split(' ').position(|layer| is_within(path, layer));
    let mut wrong = Vec::new();
    for (module, code) in modules.iter().filter(|(module, _)| !module.is_empty()) {
        let own = rank(module).unwrap_or_else(|| panic!("{module} is in no layer"));
        let upward = imports(module, code).into_iter();
        let upward = upward.filter(|path| rank(path).is_none_or(|other| other > own));
        wrong.extend(upward.map(|path| format!("{module} imports {path}")));
    }
    wrong
}

/// The modules at the top of a crate that are part of a circle, or that import one.
fn circles(modules: &Modules) -> Vec<String> {
    let top = |path: &str| path.split('/').next().unwrap().to_owned();
    let mut needs = BTreeMap::<String, BTreeSet<String>>::new();
    for (module, code) in modules {
        let others = imports(module, code).into_iter().map(|path| top(&path));
        needs.entry(top(module)).or_default().extend(others.filter(|it| *it != top(module)));
    }
    let is_leaf = |needs: &BTreeMap<_, BTreeSet<_>>, name: &String| {
        needs[name].iter().all(|other| !needs.contains_key(other))
    };
    while let Some(leaf) = needs.keys().find(|name| is_leaf(&needs, name)).cloned() {
        needs.remove(&leaf);
    }
    needs.into_keys().collect()
}

#[test]
fn no_import_goes_against_the_layers() {
    assert_eq!(imports_against_the_layers(&modules("raid5-core")), [""; 0]);
}

#[test]
fn no_crate_has_a_circle_between_its_folders() {
    for name in ["raid5-core", "raid5-server", "raid5-mount", "raid5-admin"] {
        assert_eq!(circles(&modules(name)), [""; 0], "in {name}");
    }
}

#[test]
fn upward_imports_and_circles_are_noticed() {
    let sample = [
        ("servers/link", "use crate::array::{Array, Txn}; use super::state::Revision;"),
        ("array/read", "use crate::servers::ServerSet;"),
        ("fs/engine/op", "use super::super::ops::Whence; use crate::fs::Fs; use crate::{tree};"),
    ];
    let sample = Modules::from(sample.map(|(path, code)| (path.to_owned(), code.to_owned())));
    let upward = [
        "fs/engine/op imports fs/ops/Whence",
        "fs/engine/op imports fs/Fs",
        "fs/engine/op imports ",
        "servers/link imports array/",
    ];
    assert_eq!(imports_against_the_layers(&sample), upward);
    assert_eq!(circles(&sample), ["array", "servers"]);
}

#[test]
fn state_has_methods_only_in_the_folder_of_its_owner() {
    let modules = modules("raid5-core");
    for (folder, types) in OWNERS {
        for name in types.split(' ') {
            let heads = [format!("impl {name} {{"), format!("impl {name}<")];
            let found = modules.iter().filter(|(_, code)| heads.iter().any(|it| code.contains(it)));
            let found = Vec::from_iter(found.map(|(module, _)| module));
            let is_at_home = found.iter().all(|module| is_within(module, folder));
            assert!(is_at_home && !found.is_empty(), "{name} has methods in {found:?}");
        }
    }
}

#[test]
fn what_is_stored_or_sent_is_defined_apart_from_io() {
    for (module, code) in
        ["raid5-core", "raid5-server", "raid5-mount"].into_iter().flat_map(modules)
    {
        let defines_bytes = code.contains("Serialize, Deserialize")
            || code.contains("#[tarpc::service]")
            || ["format", "fs/record", "share/wire"]
                .iter()
                .any(|folder| is_within(&module, folder));
        let signs = [".await", "tokio::", "std::fs", "std::net", "dyn Disk"];
        let io = signs.into_iter().find(|sign| code.contains(sign));
        assert!(!defines_bytes || io.is_none(), "{module} defines a format, and has {io:?}");
    }
}
