"""Django's settings for the shop."""

import logging
import sys
from types import ModuleType

import django
import oscar
import oscar.defaults
from django.apps import apps
from django.conf import settings
from django.urls import include, path
from psycopg2.extensions import parse_dsn

MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "oscar.apps.basket.middleware.BasketMiddleware",
]
TEMPLATES = {
    "BACKEND": "django.template.backends.django.DjangoTemplates",
    "APP_DIRS": True,
    "OPTIONS": {
        "context_processors": [
            "django.template.context_processors.request",
            "django.contrib.auth.context_processors.auth",
            "oscar.apps.search.context_processors.search_form",
            "oscar.core.context_processors.metadata",
        ]
    },
}


def start(conninfo: str, media_folder: str) -> None:
    """Sets Django up on this database. A process can do so only once."""
    options = parse_dsn(conninfo)
    name = options.pop("dbname")
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": name, "OPTIONS": options}
    # Django wants the URLs in a module, but Oscar can list them only after the set-up.
    urls = ModuleType("shop_urls")
    sys.modules[urls.__name__] = urls
    settings.configure(
        **{key: value for key, value in vars(oscar.defaults).items() if key.isupper()},
        ALLOWED_HOSTS=["*"],
        DATABASES={"default": database},
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        HAYSTACK_CONNECTIONS={
            "default": {"ENGINE": "haystack.backends.simple_backend.SimpleEngine"}
        },
        INSTALLED_APPS=[*oscar.INSTALLED_APPS, "sorl.thumbnail"],
        MEDIA_ROOT=media_folder,
        MEDIA_URL="/media/",
        MIDDLEWARE=MIDDLEWARE,
        ROOT_URLCONF=urls.__name__,
        SECRET_KEY="benchmark",
        SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
        SITE_ID=1,
        STATIC_URL="/static/",
        TEMPLATES=[TEMPLATES],
        THUMBNAIL_DUMMY=True,
        TIME_ZONE="UTC",
        USE_TZ=True,
    )
    django.setup()
    # The products have no images, and each missing thumbnail would be logged.
    logging.disable(logging.ERROR)
    vars(urls)["urlpatterns"] = [
        path("i18n/", include("django.conf.urls.i18n")),
        path("", include(apps.get_app_config("oscar").urls[0])),
    ]
