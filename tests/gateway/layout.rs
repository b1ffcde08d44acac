//! The imports in `src`: they point one way between folders, and never form a circle between files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;

use crate::harness::*;

/// A folder may import those before it. Any folder may use `telemetry`, which itself needs only the first two.
const LAYERS: [&str; 15] = [
    "clock",
    "config",
    "telemetry",
    "token",
    "session",
    "store",
    "upstream",
    "issuer",
    "auth",
    "route",
    "api",
    "proxy",
    "listener",
    "cli",
    "fuzz",
];

type Module = Vec<String>;

/// Every path that a file names, in a `use` or in its code, and what it exports again with `pub use`.
#[derive(Default)]
struct Paths {
    named: Vec<Vec<String>>,
    exported: Vec<Vec<String>>,
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_export = matches!(item.vis, syn::Visibility::Public(_));
        flatten(&item.tree, Vec::new(), if is_export { &mut self.exported } else { &mut self.named });
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.named.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }

    /// Inline modules hold tests, where `super` is the file itself.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn flatten(tree: &syn::UseTree, prefix: Vec<String>, paths: &mut Vec<Vec<String>>) {
    let with = |name: &syn::Ident| [prefix.clone(), vec![name.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, with(&path.ident), paths),
        syn::UseTree::Name(name) => paths.push(with(&name.ident)),
        syn::UseTree::Rename(rename) => paths.push(with(&rename.ident)),
        syn::UseTree::Glob(_) => paths.push(prefix),
        syn::UseTree::Group(group) => group.items.iter().for_each(|tree| flatten(tree, prefix.clone(), paths)),
    }
}

fn read_sources(folder: &Path, parent: &[String], sources: &mut BTreeMap<Module, Paths>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let module = [parent, &[path.file_stem().unwrap().to_str().unwrap().to_owned()]].concat();
        if path.is_dir() {
            read_sources(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let file = syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap();
            sources.entry(module).or_default().visit_file(&file);
        }
    }
}

/// The file that defines what `path` names, following `pub use`. `None` for another crate's item.
fn resolve(sources: &BTreeMap<Module, Paths>, from: &Module, path: &[String]) -> Option<Module> {
    let mut module = from.clone();
    for segment in path {
        let child = [module.clone(), vec![segment.clone()]].concat();
        match segment.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            _ if sources.contains_key(&child) => module = child,
            _ => {
                let export = sources.get(&module)?.exported.iter().find(|export| export.last() == Some(segment));
                module = export.and_then(|export| resolve(sources, &module, export)).unwrap_or(module);
                break;
            }
        }
    }
    (module != *from).then_some(module)
}

fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut sources = BTreeMap::new();
    read_sources(&repository().join("src"), &[], &mut sources);
    let imports_of = |module: &Module, paths: &Paths| {
        paths.named.iter().chain(&paths.exported).filter_map(|path| resolve(&sources, module, path)).collect()
    };
    sources.iter().map(|(module, paths)| (module.clone(), imports_of(module, paths))).collect()
}

#[test]
fn no_files_import_each_other_directly_or_round_a_loop() {
    let mut left = imports();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > 500);
    // A file that imports none of those that are left, or that none of them imports, is in no circle.
    while let Some(free) = left
        .keys()
        .find(|module| {
            !left[*module].iter().any(|import| left.contains_key(import))
                || !left.values().any(|all| all.contains(*module))
        })
        .cloned()
    {
        left.remove(&free);
    }
    assert_eq!(left.keys().map(|module| module.join("/")).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_folder_imports_only_the_layers_before_it() {
    let layer = |module: &Module| LAYERS.iter().position(|name| *name == module[0]).unwrap();
    for (module, imports) in imports().iter().filter(|(module, _)| !["lib", "main"].contains(&module[0].as_str())) {
        for import in imports {
            assert!(layer(import) <= layer(module), "{module:?} imports {import:?}");
        }
    }
}
