//! Modules depend one way, in the order of docs/architecture.md, and no files import each other in
//! a circle.
//!
//! A file imports another if a `use` or a path in its code names something that the other defines.
//! `mod` lines, re-exports, doc links and unit tests do not count. Methods are not seen, since
//! finding them takes type inference.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Item, UseTree, Visibility};

/// The segments of a path, such as `["crate", "layer", "Rejection"]`.
type Segments = Vec<String>;

/// For each file, the files that it imports, with the names that it takes from them.
type Imports = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

/// What one module's code says.
#[derive(Default)]
struct Module {
    file: String,
    defined: BTreeSet<String>,
    /// What each `use` brings in, under its local name or `*`.
    aliases: Vec<(String, Segments)>,
    mentioned: BTreeSet<Segments>,
}

/// The modules of one crate, by their paths.
#[derive(Default)]
struct Crate {
    modules: BTreeMap<Segments, Module>,
    current: Segments,
}

enum Target {
    Module(Segments),
    Item { file: String, name: String },
}

impl Crate {
    /// Takes each file's path below the crate's folder, and its text.
    fn parse(files: &BTreeMap<String, String>) -> Self {
        let mut this = Self::default();
        for (file, text) in files {
            let path = file.trim_end_matches(".rs").split('/');
            this.current = path
                .filter(|name| !["lib", "main", "mod"].contains(name))
                .map(String::from)
                .collect();
            this.module().file = file.clone();
            this.visit_file(
                &syn::parse_file(text).unwrap_or_else(|error| panic!("{file}: {error}")),
            );
        }
        this
    }

    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn read_use(&mut self, tree: &UseTree, mut path: Segments, reexport: bool) {
        let (name, alias) = match tree {
            UseTree::Path(tree) => {
                path.push(tree.ident.to_string());
                return self.read_use(&tree.tree, path, reexport);
            }
            UseTree::Group(tree) => {
                return tree
                    .items
                    .iter()
                    .for_each(|tree| self.read_use(tree, path.clone(), reexport));
            }
            UseTree::Glob(_) => return self.module().aliases.push(("*".into(), path)),
            UseTree::Name(tree) => (&tree.ident, None),
            UseTree::Rename(tree) => (&tree.ident, Some(tree.rename.to_string())),
        };
        path.extend((name != "self").then(|| name.to_string()));
        if !reexport {
            self.module().mentioned.insert(path.clone());
        }
        self.module()
            .aliases
            .extend(alias.or(path.last().cloned()).map(|alias| (alias, path)));
    }

    /// Finds paths and definitions among a macro's tokens, which syn leaves unparsed.
    fn read_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut before) = (Segments::new(), String::new());
        for token in tokens {
            match &token {
                TokenTree::Ident(name) if ["enum", "fn", "struct"].contains(&before.as_str()) => {
                    self.module().defined.insert(name.to_string());
                }
                TokenTree::Ident(name) if before != "." => {
                    if before != "::" {
                        path.clear();
                    }
                    path.push(name.to_string());
                    self.module().mentioned.insert(path.clone());
                }
                TokenTree::Group(group) => self.read_tokens(group.stream()),
                _ => {}
            }
            before = match token.to_string() {
                colon if colon == ":" && before == ":" => "::".into(),
                other => other,
            };
        }
    }

    /// Follows a path, through any re-exports, to where it is defined. Other crates' names and
    /// local ones give `None`.
    fn resolve(&self, from: &[String], path: &[String], depth: usize) -> Option<Target> {
        let mut at = from.to_vec();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ => match self.look_up(&at, name, index + 1 == path.len(), depth)? {
                    Target::Module(module) => at = module,
                    item => return Some(item),
                },
            }
        }
        Some(Target::Module(at))
    }

    fn look_up(&self, at: &[String], name: &str, is_last: bool, depth: usize) -> Option<Target> {
        // Globs can import each other, and `use name;` leads to itself.
        let depth = depth.checked_sub(1)?;
        let module = self.modules.get(at)?;
        let child = [at, &[name.to_owned()]].concat();
        let child = self
            .modules
            .contains_key(&child)
            .then_some(Target::Module(child));
        // A function can have its module's name, but only a module has more of the path after it.
        if child.is_some() && !is_last {
            return child;
        }
        if module.defined.contains(name) {
            return Some(Target::Item {
                file: module.file.clone(),
                name: name.to_owned(),
            });
        }
        let named = module
            .aliases
            .iter()
            .filter(|(alias, _)| alias == name)
            .map(|(_, path)| path.clone());
        let globs = module.aliases.iter().filter(|(alias, _)| alias == "*");
        let globs = globs.map(|(_, path)| [path.as_slice(), &[name.to_owned()]].concat());
        named
            .chain(globs)
            .find_map(|path| self.resolve(at, &path, depth))
            .or(child)
    }

    fn imports(&self) -> Imports {
        let mut imports = Imports::new();
        for (at, module) in &self.modules {
            let imported = imports.entry(module.file.clone()).or_default();
            for path in &module.mentioned {
                if let Some(Target::Item { file, name }) = self.resolve(at, path, 8)
                    && file != module.file
                {
                    imported.entry(file).or_default().insert(name);
                }
            }
        }
        imports
    }
}

impl Visit<'_> for Crate {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Mod(item) => (&item.attrs, None),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Use(item) => (&item.attrs, None),
            _ => return,
        };
        let mut lists = attributes
            .iter()
            .filter_map(|attribute| attribute.meta.require_list().ok());
        if lists.any(|list| {
            list.path.is_ident("cfg")
                && list
                    .tokens
                    .to_string()
                    .split(',')
                    .next()
                    .is_some_and(is_test)
        }) {
            return;
        }
        self.module().defined.extend(name.map(ToString::to_string));
        match item {
            Item::Use(item) => self.read_use(
                &item.tree,
                Segments::new(),
                !matches!(item.vis, Visibility::Inherited),
            ),
            Item::Mod(module) if module.content.is_some() => {
                let file = self.module().file.clone();
                self.current.push(module.ident.to_string());
                self.module().file = file;
                visit::visit_item(self, item);
                self.current.pop();
            }
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.module().mentioned.insert(
            path.segments
                .iter()
                .map(|segment| segment.ident.to_string())
                .collect(),
        );
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.read_tokens(call.tokens.clone());
    }
}

fn is_test(condition: &str) -> bool {
    ["test", "all(test"].contains(&condition.replace(' ', "").as_str())
}

/// The shortest chain of imports that leads from a file back to it.
fn shortest_circle<'a>(imports: &'a Imports, start: &'a String) -> Option<Vec<&'a String>> {
    let (mut seen, mut chains) = (BTreeSet::new(), VecDeque::from([vec![start]]));
    while let Some(chain) = chains.pop_front() {
        for next in imports[*chain.last()?].keys() {
            if next == start {
                return Some(chain);
            }
            if seen.insert(next) {
                chains.push_back([&chain[..], &[next]].concat());
            }
        }
    }
    None
}

/// Describes the shortest circle through each file, with a line for each import and the names that
/// it takes.
fn circles(imports: &Imports) -> BTreeSet<String> {
    let describe = |mut circle: Vec<&String>| {
        let first = (0..circle.len())
            .min_by_key(|&index| circle[index])
            .unwrap();
        circle.rotate_left(first);
        let edges = circle.iter().zip(circle.iter().cycle().skip(1));
        edges
            .map(|(&from, &to)| {
                format!("{from} -> {to}: {:?}\n", imports[from][to]).replace('"', "")
            })
            .collect()
    };
    imports
        .keys()
        .filter_map(|file| shortest_circle(imports, file))
        .map(describe)
        .collect()
}

/// The text of each Rust file of the crate in `root`, by its path from there.
fn files(root: &str) -> BTreeMap<String, String> {
    let (mut files, mut next) = (BTreeMap::new(), vec![Path::new(root).to_owned()]);
    while let Some(path) = next.pop() {
        if path.is_dir() && !path.ends_with("bin") {
            next.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs")
            && !path.ends_with("tests.rs")
        {
            let name = path
                .strip_prefix(root)
                .unwrap()
                .to_str()
                .unwrap()
                .replace('\\', "/");
            files.insert(name, std::fs::read_to_string(path).unwrap());
        }
    }
    files
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let crates = ["src", "src/bin/tower-webhook"].map(|root| Crate::parse(&files(root)));
    let found: Vec<_> = crates
        .iter()
        .flat_map(|each| circles(&each.imports()))
        .collect();
    assert!(
        found.is_empty(),
        "{} circles:\n\n{}",
        found.len(),
        found.join("\n")
    );
}

#[test]
fn a_circle_is_found_through_re_exports_and_macros_but_not_through_tests() {
    let found = |last: &str| {
        let files = [
            (
                "lib.rs",
                "mod a; mod b; pub use a::First as Renamed; pub use b::*;",
            ),
            ("a.rs", "pub struct First(crate::Second);"),
            ("b/mod.rs", "mod c; use c::third; pub struct Second;"),
            ("b/c.rs", &format!("pub fn third() {{}} {last}")),
        ];
        let files = files.map(|(file, text)| (file.to_owned(), text.to_owned()));
        Vec::from_iter(circles(&Crate::parse(&files.into()).imports()))
    };
    let circle =
        "a.rs -> b/mod.rs: {Second}\nb/mod.rs -> b/c.rs: {third}\nb/c.rs -> a.rs: {First}\n";
    assert_eq!(found("use crate::Renamed;"), [circle]);
    assert_eq!(
        found("fn f() { dbg!(super::super::a::First::new()); }"),
        [circle]
    );
    assert_eq!(
        found("/// [`crate::Renamed`]\n#[cfg(test)] mod tests { use crate::Renamed; }"),
        [""; 0]
    );
    assert_eq!(found("pub use crate::Renamed;"), [""; 0]);
}

#[test]
fn each_module_knows_only_those_above_it() {
    let page = std::fs::read_to_string("docs/architecture.md").unwrap();
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with("Modules"))
        .unwrap();
    let table = section
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let modules: Vec<_> = table.filter(|module| *module != "bin").collect();
    assert_eq!(modules.len(), 12);
    // The small files at the top have no rank, and so come before every module.
    let rank = |file: &str| {
        modules
            .iter()
            .position(|module| file.split(['/', '.']).next() == Some(module))
    };

    let files = files("src");
    for (file, imported) in Crate::parse(&files).imports() {
        for (other, names) in imported {
            assert!(
                rank(&other) <= rank(&file),
                "{file} uses {names:?} of {other}"
            );
        }
    }
    for (file, text) in files
        .iter()
        .filter(|(file, _)| rank(file).is_some() && rank(file) < rank("providers"))
    {
        let code: String = text
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .collect();
        for provider in ["afriex", "transfaar", "aelix", "interswitch", "stripe"] {
            assert!(
                !code.to_lowercase().contains(provider),
                "{file} names {provider}"
            );
        }
    }
}
