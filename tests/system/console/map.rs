//! The map of an incident, and its streets.

use std::io::{Read, Write};

use super::*;

#[test]
fn the_originator_is_seen_with_their_track_beside_a_colleague_at_the_same_spot_and_one_far_away() {
    let scene = start();
    scene.core.behave("bob", Behaviour::Answers(480));
    scene.moves("bob", north(0.0));
    scene.moves("carol", north(400_000.0));
    scene.send_from("alice", raise(), north(0.0)).is_ok();
    let mut page = console(&scene, "eve");
    page.sees(".dot.unreached .label", "Bob Berg");
    page.sees(".dot.originator .sign", "!");
    page.sees(".dot.originator .label", " s old");
    page.finds(r"/^\d+ m$/.test(document.querySelector('.leaflet-control-scale').textContent)");

    // The view follows.
    scene.moves("alice", north(3000.0));
    page.shows(".leaflet-control-scale", " km");
    page.finds("document.querySelector('.track').getTotalLength() > 50");
    page.sees(".dot.originator .sign", "!");
    page.clicks("button", "Show everyone");
    page.sees(".dot.reached .label", "Carol Cruz");
    page.sees(".dot.originator .sign", "!");
    page.is_accessible("far-away");
}

/// A PMTiles file of version 3 whose every tile is the same: all water, as a Mapbox vector tile.
fn flooded_world() -> Vec<u8> {
    let field = |number: u8, bytes: &[u8]| [&[number << 3 | 2, bytes.len() as u8], bytes].concat();
    let square = [9, 0, 0, 26, 0x80, 0x40, 0, 0, 0x80, 0x40, 0xFF, 0x3F, 0, 15];
    let polygon = [&[3 << 3, 3][..], &field(4, &square)].concat();
    let tile = field(3, &[&field(1, b"water")[..], &field(2, &polygon), &[5 << 3, 0x80, 0x20, 15 << 3, 2]].concat());
    // One entry: from tile 0, for the 21 tiles of three zoom levels.
    let (index, metadata) =
        ([1, 0, 21, tile.len() as u8, 1], br#"{"vector_layers": [{"id": "water"}, {"id": "roads"}]}"#);
    let (mut file, mut at) = (b"PMTiles\x03".to_vec(), 127);
    for length in [index.len(), metadata.len(), 0, tile.len()].map(|it| it as u64) {
        file.extend([at, length].map(u64::to_le_bytes).as_flattened());
        at += length;
    }
    file.extend([21, 1, 1].map(u64::to_le_bytes).as_flattened());
    file.extend([1, 1, 1, 1, 0, 2]);
    file.resize(127, 0);
    [&file[..], &index, metadata, &tile].concat()
}

#[test]
fn streets_come_from_the_operators_file_and_a_wrong_one_is_named() {
    let folder = open_folder();
    let file = folder.path().join("streets.pmtiles");
    fs::write(&file, "no map".repeat(100)).unwrap();
    let scene = start_with(&cast(), &[("TOCSIN_MAP_FILE", file.to_str().unwrap()), ("TOCSIN_MAP_CREDIT", MARKUP)]);
    assert!(scene.stack.log("api").contains("it is not a PMTiles file"));
    assert_eq!(scene.stack.http("api", "/v1/map").0, 401);
    let mut page = console(&scene, "eve");
    page.clicks("nav a", "New alert");
    page.shows(".failure", "The map has no streets");
    page.shows(".leaflet-control-attribution", "Natural Earth");

    fs::write(&file, flooded_world()).unwrap();
    page.reloads();
    page.shows(".leaflet-control-attribution", MARKUP);
    page.finds(
        "(([red, , blue]) => blue > red + 50)(document.querySelector('canvas.leaflet-tile').getContext('2d').getImageData(9, 9, 1, 1).data)",
    );
    page.lacks(".failure", "");
    page.is_accessible("streets");
}

#[test]
fn streets_can_come_from_the_operators_tile_server() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let tiles = format!("http://{}/{{z}}/{{x}}/{{y}}.svg", server.local_addr().unwrap());
    std::thread::spawn(move || {
        let tile = r#"<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>"#;
        for mut stream in server.incoming().flatten() {
            let _ = stream.set_read_timeout(Some(QUIET));
            let _ = stream.read(&mut [0; 4096]);
            let head = "HTTP/1.1 200 OK\r\nContent-Type: image/svg+xml\r\nConnection: close";
            let _ = write!(stream, "{head}\r\nContent-Length: {}\r\n\r\n{tile}", tile.len());
        }
    });
    let scene = start_with(&cast(), &[("TOCSIN_MAP_TILES", &tiles)]);
    let mut page = console(&scene, "eve");
    page.clicks("nav a", "New alert");
    page.finds("document.querySelector('img.leaflet-tile-loaded').naturalWidth === 256");
}
