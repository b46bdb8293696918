//! Holds the source to what `docs/architecture.md` says of it.

use std::fs;
use std::path::{Path, PathBuf};

const PAGE: &str = include_str!("../docs/architecture.md");

fn src() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The file or the folder with this path, and everything in it.
fn paths(place: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(place) else { return vec![place.with_extension("rs")] };
    entries.flat_map(|entry| paths(&entry.unwrap().path())).chain([place.to_owned()]).collect()
}

/// The modules in each row of the table of layers, from the top.
fn layers() -> Vec<Vec<&'static str>> {
    let table = PAGE.split("## Layers").nth(1).unwrap().split("\n#").next().unwrap();
    let cells = table.lines().filter_map(|row| row.strip_prefix("| `")?.split(" |").next());
    cells.map(|cell| cell.split(", ").map(|it| it.trim_matches(['`', '/'])).collect()).collect()
}

#[test]
fn no_layer_imports_from_one_below_it() {
    let layers = layers();
    assert!(layers.len() > 5, "{layers:?}");
    for (depth, modules) in layers.iter().enumerate() {
        for file in modules.iter().flat_map(|it| paths(&src().join(it))).filter(|it| !it.is_dir()) {
            let text = fs::read_to_string(&file).unwrap_or_else(|_| panic!("no {file:?}"));
            for below in layers[depth + 1..].iter().flatten() {
                assert!(!text.contains(&format!("use crate::{below}::")), "{file:?} uses {below}");
            }
        }
    }
}

#[test]
fn the_page_shows_every_folder_of_the_core_the_driver_and_the_store() {
    for folder in ["swim", "net", "store"].iter().flat_map(|it| paths(&src().join(it))) {
        let name = format!("{}/", folder.file_name().unwrap().to_str().unwrap());
        assert!(!folder.is_dir() || PAGE.contains(&name), "{folder:?} is missing");
    }
}
