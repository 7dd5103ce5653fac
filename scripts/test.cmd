@echo off
rem The Windows form of scripts/test. It runs only the tests of the protocol and the overlord.
setlocal
cd /d "%~dp0.."
call scripts\setup.cmd dev
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe -X utf8 -m pytest --quiet tests\wire tests\ring tests\overlord tests\blobs\test_chains.py --ignore tests\overlord\test_disk.py %*
exit /b %errorlevel%
