import pytest

from skilleval import check

CLAUDE, CODEX, MARKET = ".claude-plugin/plugin.json", ".codex-plugin/plugin.json", ".claude-plugin/marketplace.json"
PLUGIN = {"name": "demo", "version": "1.0.0"}


def rules(path):
    return [(found.rule, found.severity) for found in check(path)]


def market(*plugins, **more):
    return {"name": "shop", "owner": {"name": "Shop"}, "plugins": list(plugins), **more}


@pytest.mark.parametrize(
    ("manifest", "expected"),
    [
        (PLUGIN, []),
        ({**PLUGIN, "version": "0.10.0-rc.1+5"}, []),
        ({"version": "1.0.0"}, [("plugin-name", "error")]),
        ({**PLUGIN, "name": "my demo"}, [("plugin-name", "error")]),
        ({**PLUGIN, "name": 7}, [("plugin-name", "error")]),
        ({"name": "demo"}, [("plugin-version", "warning")]),
        ({**PLUGIN, "version": "v1.0"}, [("plugin-version", "warning")]),
        ({**PLUGIN, "version": "1.01.0"}, [("plugin-version", "warning")]),
        ({**PLUGIN, "version": 1.0}, [("plugin-version", "error")]),
        ('{"name": "demo", "version": "1.0.0",}', [("manifest-syntax", "error")]),
        ('{"name": ', [("unreadable-file", "error")]),
        ([PLUGIN], [("unreadable-file", "error")]),
    ],
)
@pytest.mark.parametrize("relative", [CLAUDE, CODEX])
def test_a_plugin_needs_a_name_and_a_semantic_version(write, relative, manifest, expected):
    root = write({relative: manifest})
    assert rules(root) == rules(root / relative) == expected


def test_the_two_manifests_of_a_plugin_must_agree(write):
    root = write({CLAUDE: PLUGIN, CODEX: {"name": "other", "version": "2.0.0"}})
    assert [(found.path, found.line, found.rule) for found in check(root)] == [
        (root / CODEX, 2, "manifests-differ"),
        (root / CODEX, 3, "manifests-differ"),
    ]


@pytest.mark.parametrize(
    ("manifest", "expected"),
    [
        (market({"name": "a", "source": "./plugins/a"}, {"name": "b", "source": "./"}), []),
        (market({"name": "a", "source": {"source": "github", "repo": "shop/a"}}), []),
        (market({"name": "a", "source": "a"}, metadata={"pluginRoot": "./plugins"}), []),
        (market(owner={}), ["marketplace-owner"]),
        (market(name=""), ["marketplace-name"]),
        (market(plugins={"a": "./plugins/a"}), ["marketplace-plugins"]),
        (market("./plugins/a"), ["marketplace-plugins"]),
        (market(*[{"name": "a", "source": "./plugins/a"}] * 2), ["repeated-plugin"]),
        (market({"source": "./plugins/a"}), ["plugin-name"]),
        (market({"name": "a"}), ["plugin-source"]),
        (market({"name": "a", "source": "plugins/a"}), ["plugin-source"]),
        (market({"name": "a", "source": "./plugins/none"}), ["plugin-source"]),
        (market({"name": "a", "source": "./../repo"}), ["plugin-source"]),
    ],
)
def test_a_marketplace_needs_an_owner_and_plugins_that_resolve(write, manifest, expected):
    root = write({MARKET: manifest, f"plugins/a/{CLAUDE}": PLUGIN})
    assert rules(root) == rules(root / MARKET) == [(rule, "error") for rule in expected]


def test_a_codex_marketplace_needs_no_owner_and_writes_local_sources_as_objects(write):
    plugins = [{"name": name, "source": {"source": "local", "path": f"./plugins/{name}"}} for name in "ab"]
    root = write(
        {".agents/plugins/marketplace.json": {"name": "shop", "plugins": plugins}, f"plugins/a/{CODEX}": PLUGIN}
    )
    [found] = check(root)
    assert (found.rule, found.line) == ("plugin-source", 15)
