use serde_json::json;

use super::*;
use crate::changes::references::resolve_among;
use crate::files::tests::{is_refused, users, zipped};

const MAPPING: &str = include_str!("../../../../../examples/service/mapping.toml");
const STAFF: &str = include_str!("../../../../../examples/service/staff.csv");

fn read(mapping: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<DirectoryFile>, String> {
    let mapping = Mapping::parse("mapping", mapping.as_bytes(), None).map_err(|error| error.to_string())?;
    DirectoryFile::parse_with("file", bytes.as_ref(), &ReadOptions { mapping, ..ReadOptions::default() })
        .map_err(|error| error.to_string())
}

/// What a sheet means beside three groups: how many users and groups it defines, its memberships, and the notes. Or the error.
fn meaning(mapping: &str, bytes: impl AsRef<[u8]>) -> String {
    let groups =
        [("st1", "Station 1"), ("st2", "Station 2"), ("fg", "Fireground"), ("ns", "North, south"), ("g1", "Group 1")];
    let stored = groups.map(|(id, name)| (format!("sip:{id}@example.org").parse().unwrap(), Some(name.to_owned())));
    let resolving = read(mapping, bytes).and_then(|files| {
        let (mut notes, mut said) = (Vec::new(), Vec::new());
        for file in resolve_among(&files, stored.into(), &mut notes).map_err(|error| error.to_string())? {
            said.push(format!("{}+{}", if file.is_grid { 0 } else { file.users.len() }, file.groups.len()));
            let pairs = file
                .lists
                .iter()
                .flat_map(|(group, list)| list.members.iter().map(|it| format!("{}/{}", group.user(), it.user.user())));
            said.extend(std::collections::BTreeSet::from_iter(pairs));
        }
        Ok([said, notes].concat().join(" "))
    });
    resolving.unwrap_or_else(|error| error)
}

#[track_caller]
fn says(mapping: &str, sheet: impl AsRef<[u8]>, expected: &str) {
    let said = meaning(mapping, sheet);
    assert!(said.contains(expected), "{said}");
}

#[test]
fn a_mapping_makes_ids_names_and_permissions_of_a_staff_export() {
    let frida = json!({
        "id": "sip:1001@example.org", "name": "Frida Berg", "role": "Firefighter", "organization": "Fire and Rescue Ørsta", "home": "mcptt",
        "public_identity": "tel:+4755501001", "allow": ["activate-emergency-alert", "emergency-group-call", "cancel-own-emergency-alert"],
    });
    for staff in [
        STAFF,
        &STAFF.replace("1001;", "1001.0;"),
        &STAFF.replace("Staff no", " STAFF-NO. "),
        &STAFF.replace("1001;", "=\"1001\";"),
    ] {
        assert_eq!(users(&read(MAPPING, staff).unwrap()[0])[0], frida);
    }
    says(MAPPING, STAFF, r#"st2/1005 file: these columns are left aside: "Start date""#);
    // A sheet with Tocsin's own headings can go beside it.
    assert_eq!(meaning(MAPPING, "id,name,home\nsip:radio7@example.org,Engine 7,iwf"), "1+0");
}

#[test]
fn what_a_mapping_cannot_make_sense_of_is_an_error_with_its_line() {
    for (from, to, cause) in [
        ("Job title", "Position", r#"line 1: the mapping takes role from the column "Job title", which is not there"#),
        ("Start date", "Surname", r#"line 1: the column "Surname" appears twice"#),
        ("Staff no", "Number", r#"If its headings are "Number", "First name""#),
        ("1002;", ";", "line 3: id: it is required"),
        ("1002;", "1,2E+11;", r#"line 3: id: "1,2E+11" has lost digits"#),
        ("Dispatcher", "#N/A", r##"line 4: role: "#N/A" is the error of a formula"##),
        (
            "Station 2;",
            "Staton 2;",
            r#"line 6: "Staton 2" is not the ID or the name of a group; is "station 2" meant?"#,
        ),
        ("Firefighter;Ørsta", "\";Ørsta", "line 2: column 4: a quotation mark is not closed"),
        ("Gus;", "Gus;Olav;", "line 3: \"2021-08-15\" lies in a column without a heading"),
    ] {
        says(MAPPING, STAFF.replace(from, to), cause);
    }
    for (from, to, cause) in [
        ("\"*\"", "Firefighter", r#"line 7: role: "Mechanic" is not among the mapping's [roles]"#),
        ("{Job title}", "Job title", "for the column, put it in braces"),
        ("{Job title}", "{Job title", "do not pair up"),
        ("{Staff no}", "1", "id: it needs a heading in braces"),
        ("role =", "rank =", r#""users": "rank" is not a key"#),
        ("[roles]", "[role]", "a mapping has only"),
        ("cancel-group-emergency", "fly", r#""Dispatcher": "fly" is not a permission"#),
        ("[groups]", "[groups", "line 13: it is not TOML"),
    ] {
        says(&MAPPING.replace(from, to), STAFF, cause);
    }
}

#[test]
fn an_unknown_column_is_left_aside_unless_it_is_a_near_miss() {
    for heading in ["Rank", "Note", "Code", "Date", "E-mail", "Phone", "Station", "Badge ID", "Surname"] {
        says(
            "",
            format!("id,{heading}\nsip:a@example.org,text"),
            &format!("1+0 file: these columns are left aside: {heading:?}"),
        );
    }
    for (heading, key) in [
        ("rol", "role"),
        ("Roles", "role"),
        ("alow", "allow"),
        ("Allowed", "allow"),
        ("organizaton", "organization"),
        ("alias", "aliases"),
        ("nmae", "name"),
        ("grops", "groups"),
    ] {
        let sheet = format!("id,{heading}\nsip:a@example.org,text");
        says("", &sheet, &format!("line 1: {heading:?} is not a column; is {key} meant?"));
        assert_eq!(meaning(&format!("ignore = [{heading:?}]"), sheet), "1+0");
    }
    says("", "id,keys\nsip:a@example.org,", "only JSON can give that");
    says("", "group,user,afiliated\n", "is affiliated meant?");
    says("", "id,role,Note\nsip:a@example.org,a,\nsip:b@example.org,a,b,", "line 3: it has more cells than the header");
}

#[test]
fn memberships_are_the_same_in_every_form() {
    let by_number = "[users]\nid = 'sip:{No}@example.org'\nrole = '{Job}'";
    let (a, b, st1, ns) = ("sip:a@example.org", "sip:b@example.org", "sip:st1@example.org", "sip:ns@example.org");
    for (mapping, sheet, defines) in [
        ("", format!("id,groups\n{a},{st1};{ns}\n{b},station  1"), "2+0"),
        ("", format!("id,groups\n{a},\"North, south; st1\"\n{b},st1"), "2+0"),
        ("", format!("id,role,group\n{a},x,{ns} {st1}\n{b},x,st1"), "2+0"),
        ("", format!("Group;User\nStation 1;{a}\n{ns};{a}\n{st1};{b}"), "0+0"),
        ("", format!("MCPTT ID,Talk group\n{a},st1\n{a},ns\n{b},st1"), "0+0"),
        ("", format!("id,name,Station 1,{ns},Group 1\n{a},A,x,✓,\n{b},B,X,0,-"), "0+0"),
        ("", format!("id,role,Station 1,ns\n{a},r,1,yes\n{b},r,TRUE,no"), "2+0"),
        ("", format!("group,{a},{b}\nStation 1,x,x\n{ns},x,"), "0+0"),
        ("", format!("id,members\n{st1},{a} {b}\n{ns},{a}"), "0+2"),
        (by_number, "No,Station 1,ns\na,x,x\nb,x,".into(), "0+0"),
        (by_number, "Group,No\nst1,a\nst1,b\nns,a".into(), "0+0"),
        (by_number, "group,user\nst1,a\nst1,b\nns,a".into(), "0+0"),
        (by_number, format!("group,members\n{st1},a;b\n{ns},a"), "0+2"),
        (by_number, format!("group,members\n{st1},{a};b\n{ns},a"), "0+2"),
        (
            "[members]\ngroup = 'sip:{TG}@example.org'\nuser = 'sip:{Who}@example.org'",
            "TG,Who\nst1,a\nst1,b\nns,a".into(),
            "0+0",
        ),
        ("[users]\ngroups = 'sip:{TGs}@example.org'", format!("id,TGs\n{a},st1; ns\n{b},st1"), "2+0"),
    ] {
        assert_eq!(meaning(mapping, &sheet), format!("{defines} ns/a st1/a st1/b"), "{sheet}");
    }
    says("", format!("id,Station 1\n{a},x\n{b},maybe"), r#"line 3: "Station 1": "maybe" is not a cross"#);
    says("", format!("id,Station 1,Station 3\n{a},x,x"), r#"line 1: "Station 3" is not the ID or the name of a group"#);
    says("", format!("id,name,Licence\n{a},A,x"), r#"1+0 file: these columns are left aside: "Licence""#);
    says(by_number, "No,Rank\na,x", "the mapping takes role from the column");
}

#[test]
fn quotation_marks_are_read_as_they_are_meant_or_refused() {
    for (cell, role) in [
        (r#" "driver""#, "driver"),
        ("\u{A0}\"a, b\" ", "a, b"),
        ("“driver”", "driver"),
        (r#""say ""hi""""#, r#"say "hi""#),
        (r#"5" hose"#, r#"5" hose"#),
        ("\"two\r\nlines\"", "two\r\nlines"),
    ] {
        assert_eq!(
            users(&read("", format!("\"id\", \"role\"\r\nsip:a@example.org,{cell}\r\n")).unwrap()[0])[0]["role"],
            role
        );
    }
    is_refused(
        "id,role\rsip:a@x,\"a\rb\"\r\rsip:b@x,\"c\" d",
        "line 5: column 2: text follows a closing quotation mark",
    );
    is_refused("id,Note\nsip:a@x,\"a\nsip:b@x,b", "line 2: column 2: a quotation mark is not closed");
    is_refused("id,Note\nsip:a@x,\"a\nsip:b@x,\"b\"", "line 2: column 2: a quotation mark is not closed");
    is_refused("id,max_calls\nsip:a@x,four", r#"line 2: max_calls: "four" is not a whole number"#);
}

/// Each sheet has its attributes, and what lies within its `<worksheet>`. Style 1 shows five digits, and style 2 a date.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let listed = String::from_iter(
        sheets.iter().enumerate().map(|(n, (it, _))| format!(r#"<sheet {it} sheetId="{n}" r:id="r{n}"/>"#)),
    );
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let related = String::from_iter(
        (0..sheets.len())
            .map(|n| format!(r#"<Relationship Id="r{n}" Type="{kind}/worksheet" Target="worksheets/{n}.xml"/>"#)),
    );
    let styles = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/></numFmts>
        <cellXfs><xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="14"/></cellXfs></styleSheet>"#;
    let mut parts = vec![
        (
            "_rels/.rels".to_owned(),
            format!(
                r#"<Relationships><Relationship Id="r" Type="{kind}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#
            ),
        ),
        ("xl/workbook.xml".into(), format!(r#"<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>"#)),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{related}</Relationships>")),
        ("xl/styles.xml".into(), styles.into()),
    ];
    parts.extend(
        sheets
            .iter()
            .enumerate()
            .map(|(n, (_, it))| (format!("xl/worksheets/{n}.xml"), format!("<worksheet>{it}</worksheet>"))),
    );
    zipped(&Vec::from_iter(parts.iter().map(|(name, content)| (name.as_str(), content.as_str()))))
}

/// A cell that starts with `<` is XML already.
fn data(rows: &[&[&str]]) -> String {
    let cell = |it: &&str| {
        if it.starts_with('<') { it.to_string() } else { format!(r#"<c t="inlineStr"><is><t>{it}</t></is></c>"#) }
    };
    format!(
        "<sheetData>{}</sheetData>",
        String::from_iter(rows.iter().map(|row| format!("<row>{}</row>", String::from_iter(row.iter().map(cell)))))
    )
}

#[test]
fn a_workbook_is_read_as_it_is_shown() {
    let mapping = "[users]\nid = 'sip:{No}@example.org'";
    let date = r#"<c s="2"><v>45000</v></c>"#;
    let staff = |role: &str| {
        data(&[
            &["Staff"],
            &[],
            &["No", "Organisation", "Role", "Since"],
            &[r#"<c s="1"><v>42</v></c>"#, "Fire", role, date],
            &["<c><v>7.0</v></c>", "<c/>"],
        ]) + r#"<mergeCells><mergeCell ref="A1:D1"/><mergeCell ref="B4:B5"/></mergeCells>"#
    };
    let (groups, remarks) = (data(&[&["id", "name"], &["sip:g@example.org", "G"]]), data(&[&["Ask HR"]]));
    let book = workbook(&[
        (r#"name="Read me""#, &remarks),
        (r#"name="Staff""#, &staff(r#"<c t="str"><f>A1</f><v>driver</v></c>"#)),
        (r#"name="Talk groups""#, &groups),
        (r#"name="Old" state="hidden""#, &groups),
        (r#"name="Empty""#, "<sheetData/>"),
    ]);
    let users = users(&read(mapping, &book).unwrap()[0]);
    assert_eq!(
        [&users[0]["id"], &users[0]["role"], &users[1]["id"], &users[1]["organization"]],
        ["sip:00042@example.org", "driver", "sip:7@example.org", "Fire"]
    );
    for said in [
        r#"2+0 0+1 file: sheet "Staff": these columns are left aside: "Since""#,
        r#""Read me" is left aside"#,
        r#""Old" is left aside: it is hidden"#,
    ] {
        says(mapping, &book, said);
    }
    for (cell, cause) in [
        (date, "is a date or a time"),
        (r#"<c t="e"><v>#REF!</v></c>"#, "is the error of a formula"),
        ("<c><f>A1</f><v/></c>", "is a formula without a result"),
        ("<c><v>1234567890123456789</v></c>", "has lost digits"),
    ] {
        let said = meaning(mapping, workbook(&[(r#"name="Staff""#, &staff(cell))]));
        assert!(said.starts_with(r#"file: sheet "Staff": row 4: role: "#) && said.contains(cause), "{said}");
    }
}

#[test]
fn a_sheet_or_a_row_that_would_make_leavers_by_a_slip_is_doubted() {
    let doubt = |bytes: &[u8]| read("", bytes).unwrap().remove(0).doubt.unwrap_or_default();
    let station = |id| data(&[&[id, "name", "role"], &["sip:a@b", "A", "Driver"]]);
    let book = |second: &str| workbook(&[(r#"name="North""#, &station("id")), (r#"name="South""#, second)]);
    assert!(doubt(&book(&station("di"))).contains(r#"sheet "South" has most headings"#));
    assert_eq!(doubt(&book(&data(&[&["role", "count"]]))), "");

    let staff = |is_short: fn(usize) -> bool| {
        let row = |n| format!("sip:u{n}@b{}\n", if is_short(n) { "" } else { ",Ann,Driver" });
        format!("id,name,role\n{}", String::from_iter((0..20).map(row)))
    };
    assert!(doubt(staff(|n| n == 3).as_bytes()).starts_with("line 5: it has fewer cells"));
    assert_eq!(doubt(staff(|n| n % 2 == 0).as_bytes()), "");
}

#[test]
fn a_name_that_is_split_at_its_blanks_is_noted() {
    says(
        "",
        "id,groups\nsip:a@b,Fireground st1",
        r#"fg/a st1/a file: these are no group's name, and are taken for several: "Fireground st1""#,
    );
}
